"""45 real receivers' logs against gpsd's reading of them. Its .chk files echo each sentence before its reports."""

import json
import re
from collections import Counter, defaultdict

from headland.cli import main

FIRST = "gpsd reports nothing until it has seen a whole cycle"
EARLY = "gpsd reports its first fix before the epoch's RMC comes, and not again"
LAST = "the log ends, or is spliced, before the sentence on which gpsd would report"
BINARY = "gpsd takes this from the binary messages that stand beside the sentences"
DOUBTED = "GGA has a position but no quality; gpsd reports it, and takes it back at the RMC, which says V"
PLOTTER = "this chart plotter's clock ticks between GGA and GLL; gpsd then reports on GLL alone, with speed 0"
# Every difference: the log, what differs, in how many epochs, and why. An extra fix has valid sentences of its own.
DIFFERENCES = {
    ("ac12_binary", "extra"): (1, FIRST),
    ("ac12_binary", "position"): (4, "gpsd takes RMC's four decimals, and we GGA's five"),
    ("bt451", "extra"): (2, LAST),
    ("bundg_zeus_9", "extra"): (1, PLOTTER),
    ("bundg_zeus_9", "position"): (59, PLOTTER),
    ("bundg_zeus_9", "speed"): (51, PLOTTER),
    ("bundg_zeus_9", "course"): (53, PLOTTER),
    ("gp-320fw-2019-04-06-overflow", "extra"): (1, "the epoch lacks the GLL on which gpsd would report"),
    ("mtk-3301", "missed"): (1, DOUBTED),
    ("myguide-3100", "missed"): (2, DOUBTED),
    ("neo-m8n", "extra"): (1, LAST),
    ("quectel-l76k-nmea", "extra"): (1, LAST),
    ("rst39", "extra"): (1, FIRST),
    ("rst39", "speed"): (36, "gpsd derives a speed from positions where an epoch has only GGA"),
    ("ublox-zed-f9r", "extra"): (1, FIRST),
    ("ublox-zed-f9t-ubx_nmea_l5", "extra"): (1, FIRST),
    ("ublox8-uniqid-monhw", "missed"): (2, BINARY),
    ("ublox8-uniqid-monhw", "position"): (1, BINARY),
    ("ublox8-uniqid-monhw", "course"): (5, BINARY),
    **{
        (log, what): (1, EARLY)
        for log in ("beidou-gb", "bn-9015", "haicom-305N", "mtk-3301", "myguide-3100")
        for what in ("speed", "course")
    },
}

TIMED = re.compile(rb"\$..(?:GGA|RMC|GNS|GLL(?:,[^,]*){4}),(\d\d)(\d\d)(\d\d\.?\d*)")
STAMP = re.compile(r"T(\d\d):(\d\d):([\d.]+)Z")


def seconds(match):
    return round(int(match[1]) * 3600 + int(match[2]) * 60 + float(match[3]), 2)


def gpsd_fixes(path):
    """Its reports for each epoch, less dead reckoning (status 5) and simulation (8)."""
    epochs, latest_s = defaultdict(list), None
    for line in path.read_bytes().splitlines():
        if match := TIMED.search(line):
            latest_s = seconds(match)
        elif line.startswith(b'{"class":"TPV"'):
            report = json.loads(line)
            if report["mode"] >= 2 and "lat" in report and report.get("status") not in (5, 8):
                epochs[seconds(STAMP.search(report["time"])) if "time" in report else latest_s].append(report)
    return epochs


def agrees(ours, reports, key, tolerance):
    """gpsd reports an epoch several times as it learns more."""
    theirs = [report[key] for report in reports if key in report]
    return not theirs if ours is None else any(abs(ours - value) <= tolerance for value in theirs)


def differences(fixes, reference):
    found = Counter(missed=len(reference.keys() - fixes.keys()), extra=len(fixes.keys() - reference.keys()))
    for epoch_s in fixes.keys() & reference.keys():
        fix, reports = fixes[epoch_s], reference[epoch_s]
        same_place = agrees(fix["lat_deg"], reports, "lat", 1e-9) and agrees(fix["lon_deg"], reports, "lon", 1e-9)
        found["position"] += not same_place
        found["speed"] += not agrees(fix["speed_mps"], reports, "speed", 1e-3)
        found["course"] += not agrees(fix["course_deg"], reports, "track", 1e-4)
    return +found


def test_every_log_reads_as_gpsd_reads_it(data_dir, capsys):
    logs = sorted((data_dir / "captures/gpsd-nmea").glob("*.log"))
    assert len(logs) >= 45
    found, count = {}, 0
    for log in logs:
        assert main(["decode", "--format", "nmea", str(log)]) == 0
        lines = [it for it in map(json.loads, capsys.readouterr().out.splitlines()) if it["kind"] == "gnss_fix"]
        fixes = {round(fix["epoch_s"] % 86_400, 2): fix for fix in lines}
        assert len(fixes) == len(lines), f"{log.name} has two fixes for an epoch"
        count += len(fixes)
        for what, number in differences(fixes, gpsd_fixes(log.with_suffix(".log.chk"))).items():
            found[log.stem, what] = number
    assert found == {key: number for key, (number, _) in DIFFERENCES.items()}
    assert count > 1100
