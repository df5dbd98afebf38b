"""Measure every method and rewrite the tables of docs/methods.md: `python -m benchmarks.methods`."""

import argparse
import re
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from gridless.core import InputError, SensorArray, load_profile
from gridless.process import METHODS
from gridless.process.comparison.monte_carlo import compare_methods

PAGE = Path(__file__).parents[1] / "docs" / "methods.md"
LINE = SensorArray(np.arange(12) / 2, speed=1.0)
APART_DEG, CLOSE_DEG = (-23.3, 41.6), (10.0, 13.0)
# Each scene's title, whether it is scored by the share resolved, and its settings.
SCENES: tuple[tuple[str, bool, dict[str, Any]], ...] = (
    ("Easy", False, {"bearings_deg": APART_DEG, "snapshots": 100, "values": [20]}),
    ("Close", True, {"bearings_deg": CLOSE_DEG, "snapshots": 50, "values": [5]}),
    ("Faint", True, {"bearings_deg": (10.0, 25.0), "snapshots": 50, "values": [-12]}),
    ("Coherent", True, {"bearings_deg": (10.0, 18.0), "snapshots": 50, "values": [10], "correlation": 1.0}),
    ("Single", True, {"bearings_deg": (10.0, 20.0), "snapshots": 1, "values": [20]}),
)
_SNAPSHOTS = {"one": "1", "sources": "K", "sensors": "M"}


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join("| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows))


def _measured(name: str, trials: int) -> list[str]:
    cells, times_s = [], []
    for seed, (_, by_share, scene) in enumerate(SCENES):
        try:
            found = compare_methods(LINE, 1.0, name, trials=trials, seed=seed, **scene)
        except InputError:  # too few snapshots for this method
            cells.append("-")
            continue
        ratio = found.rmse_deg[name][0] / found.bound_deg[0]
        cells.append(f"{100 * found.resolved[name][0]:.0f}" if by_share else f"{ratio:.1f}")
        times_s.append(found.time_s[name])
    return [*cells, f"{float(f'{1e3 * np.median(times_s):.2g}'):g}"]


def accuracy_table(trials: int) -> str:
    rows = [
        [f"[`{name}`](#{name})", method.geometry, _SNAPSHOTS[method.snapshots], *_measured(name, trials)]
        for name, method in METHODS.items()
    ]
    titles = [f"{title} ({'%' if by_share else '× bound'})" for title, by_share, _ in SCENES]
    return _table(["Method", "Array", "Fewest snapshots", *titles, "ms"], rows)


def reference() -> str:
    """Return a section for each method, with its options."""
    sections = []
    for name, method in METHODS.items():
        sections += [f"### {name}", f"{method.summary} ({method.reference})."]
        rows = [
            [
                f"`{key}`",
                "" if value is None else f"`{str(value).lower()}`",
                method.option_help[key].replace("|", "\\|"),
            ]
            for key, value in method.options.items()
        ]
        if rows:
            sections.append(_table(["Option", "Default", "Meaning"], rows))
    return "\n\n".join(sections)


def with_part(page: str, part: str, text: str) -> str:
    """Return `page` with `text` between the two marks of the generated `part`."""
    page, found = re.subn(
        f"(?s)(<!-- {part} -->\n).*?(<!-- end -->)", lambda m: f"{m[1]}{text}\n{m[2]}", page
    )
    if found != 1:
        raise SystemExit(f"{PAGE} must hold '<!-- {part} -->' once, and '<!-- end -->' after it")
    return page


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--options-only", action="store_true", help="keep the measured figures as they are")
    page = with_part(PAGE.read_text(encoding="utf-8"), "options", reference())
    if not parser.parse_args().options_only:
        with threadpool_limits(1):
            table = accuracy_table(trials=50)
            example = compare_methods(load_profile("uma-8").array, against="separation")
        example.plot(PAGE.parent / "images" / "compare.png", title="uma-8", force=True)
        page = with_part(page, "accuracy", table)
        print(f"{table}\n\n{time.process_time():.0f} CPU-seconds.")
    PAGE.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
