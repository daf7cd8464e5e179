"""The four papers' experiments, in virtual time, with our UKF beside each paper's method on the same samples."""

import importlib

from headland_hil.papers.results import Paper

PAPERS = ("bisgaard", "sumanarathna", "conner", "low-wang")


def find_paper(name: str) -> Paper:
    paper: Paper = importlib.import_module(f"{__name__}.{name.replace('-', '_')}").PAPER
    return paper
