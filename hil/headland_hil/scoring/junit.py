"""Outcomes as JUnit XML: a suite for each scenario, and a case for each check."""

from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from headland.files.text import printable
from headland_hil.scoring.outcome import Outcome


def junit_xml(outcomes: Sequence[Outcome]) -> bytes:
    root = Element("testsuites", name="headland-hil")
    for outcome in outcomes:
        name = printable(f"{outcome.name}.seed{outcome.seed}")
        suite = SubElement(root, "testsuite", name=name, time=f"{outcome.took_s:.3f}")
        if outcome.error:
            case = SubElement(suite, "testcase", classname=name, name="run")
            SubElement(case, "error", message=printable(outcome.error))
        for verdict in outcome.verdicts:
            case = SubElement(suite, "testcase", classname=name, name=printable(verdict.check))
            if not verdict.passed:
                SubElement(case, "failure", message=printable(str(verdict)))
            SubElement(case, "system-out").text = printable(str(verdict))
    for element in (root, *root):
        for key, tag in (("tests", "testcase"), ("failures", "failure"), ("errors", "error")):
            element.set(key, str(len(element.findall(f".//{tag}"))))
    indent(root)
    return bytes(tostring(root, encoding="utf-8", xml_declaration=True)) + b"\n"
