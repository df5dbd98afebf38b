"""Redo the papers' experiments: Markdown tables to stdout, pictures to a folder."""

import argparse
import importlib
import time
from pathlib import Path

from threadpoolctl import threadpool_limits

from .frame import Report

PAPERS = ("xenaki2015", "wagner2021", "wagner2019", "liu")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    parser.add_argument(
        "papers", nargs="*", metavar="PAPER", help=f"any of {', '.join(PAPERS)}; all by default"
    )
    parser.add_argument("--figures", nargs="+", type=int, default=[], metavar="N", help="only these figures")
    parser.add_argument("--effort", type=float, default=1.0, help="multiplies every number of trials")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("docs/images"), help="the folder for the pictures")
    given = parser.parse_args(arguments)
    if unknown := [name for name in given.papers if name not in PAPERS]:
        parser.error(f"unknown paper {unknown[0]}: choose from {', '.join(PAPERS)}")
    if not 0 < given.effort < float("inf") or given.seed < 0:
        parser.error("--effort must be above 0, and --seed 0 or more")
    figures = [
        (paper, number, draw)
        for paper in given.papers or PAPERS
        for number, draw in importlib.import_module(f".{paper}", __package__).FIGURES.items()
        if number in given.figures or not given.figures
    ]
    if not figures:
        parser.error("none of those figures is redone here: leave out --figures to see them all")
    for paper, number, draw in figures:
        print(f"## {paper}, Fig. {number}\n", flush=True)
        started_s = time.process_time()
        with threadpool_limits(1):
            draw(Report(f"{paper}-fig{number}", given.out, given.effort, given.seed))
        print(f"{time.process_time() - started_s:.0f} CPU-seconds.\n", flush=True)


if __name__ == "__main__":
    main()
