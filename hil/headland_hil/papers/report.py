"""The outcome as text for a terminal, as Markdown tables and as JSON."""

from collections.abc import Sequence
from itertools import groupby

import msgspec

from headland_hil.papers.results import Outcome

_VERSION = 1


def summary(outcomes: Sequence[Outcome]) -> str:
    lines, claims = [], [claim for outcome in outcomes for claim in outcome.claims]
    for outcome in outcomes:
        lines.append(outcome.title)
        for claim in outcome.claims:
            lines.append(f"  {'ok  ' if claim.holds else 'FAIL'}  {claim.value:8.4g}  {claim.limit:17} {claim.text}")
    return "\n".join([*lines, f"{sum(claim.holds for claim in claims)} of {len(claims)} claims hold."])


def markdown(outcomes: Sequence[Outcome], seeds: int) -> str:
    lines = [
        "# The papers' experiments",
        "",
        f"Simulated. Mean ± standard deviation over {seeds} seeds; a lone figure is of one.",
    ]
    for outcome in outcomes:
        claims = [[c.text, f"{c.value:.4g}", c.limit, "yes" if c.holds else "**no**"] for c in outcome.claims]
        lines += ["", f"## {outcome.title}", *_table(["claim", "measured", "limit", "holds"], claims)]
        for quantities, experiments in groupby(outcome.results.table().items(), lambda item: _quantities(item[1])):
            rows = [
                [experiment, method, *(cells.get(quantity, "") for quantity in quantities)]
                for experiment, methods in experiments
                for method, cells in methods.items()
            ]
            lines += _table(["experiment", "method", *quantities], rows)
    return "\n".join(lines) + "\n"


def as_json(outcomes: Sequence[Outcome], seeds: int) -> str:
    """A figure that could not be measured is null."""
    papers = {
        outcome.name: {
            "claims": [{**vars(claim), "holds": claim.holds} for claim in outcome.claims],
            "figures": [
                {"experiment": key[0], "method": key[1], "quantity": key[2], "by_seed": outcome.results.values(*key)}
                for key in outcome.results.by_seed[0]
            ],
        }
        for outcome in outcomes
    }
    return msgspec.json.encode({"version": _VERSION, "seeds": seeds, "papers": papers}).decode()


def _quantities(methods: dict[str, dict[str, str]]) -> list[str]:
    return list(dict.fromkeys(quantity for cells in methods.values() for quantity in cells))


def _table(head: list[str], rows: list[list[str]]) -> list[str]:
    return ["", *(f"| {' | '.join(cells)} |" for cells in (head, ["---"] * len(head), *rows))]
