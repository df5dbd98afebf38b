"""The command that redoes the papers' figures, and its scoring."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

ROOT = Path(__file__).parents[2]
sys.path.insert(0, str(ROOT))

from benchmarks.papers.__main__ import PAPERS, main  # noqa: E402
from benchmarks.papers.trials import square_error  # noqa: E402


def test_errors_are_paired_capped_and_charged_for_missing_sources():
    truth_deg = np.array([-10.0, 20.0])
    assert square_error(np.array([21.0, -13.0]), truth_deg) == (9 + 1) / 2
    assert square_error(np.array([20.0, 80.0]), truth_deg) == 100 / 2
    assert square_error(np.array([22.0]), truth_deg) == (100 + 4) / 2
    assert square_error(np.zeros(0), truth_deg) == 100


def test_a_figure_is_seeded_and_drawn(tmp_path, capsys):
    def tables(seed):
        main(
            ["xenaki2015", "--figures", "6", "--effort", "0.02", "--seed", str(seed), "--out", str(tmp_path)]
        )
        return [line for line in capsys.readouterr().out.splitlines() if line.startswith("|")]

    first = tables(0)
    assert "| trials with exactly three sources reported | 5 |" in first
    assert first == tables(0) != tables(1)
    assert np.asarray(Image.open(tmp_path / "xenaki2015-fig6.png").convert("L")).std() > 10


@pytest.mark.parametrize("paper, number", [("wagner2021", 5), ("wagner2019", 1)])
def test_monte_carlo_figures_run(tmp_path, capsys, paper, number):
    main([paper, "--figures", str(number), "--effort", "0.001", "--out", str(tmp_path)])
    assert "| ADMM" in capsys.readouterr().out
    assert (tmp_path / f"{paper}-fig{number}.png").stat().st_size < 100_000


def test_the_page_shows_every_figure():
    shown = set(
        re.findall(r"\(images/(\S+)\.png\)", (ROOT / "docs" / "papers.md").read_text(encoding="utf-8"))
    )
    modules = {paper: __import__(f"benchmarks.papers.{paper}", fromlist=["FIGURES"]) for paper in PAPERS}
    assert shown == {f"{paper}-fig{number}" for paper, module in modules.items() for number in module.FIGURES}
    assert all((ROOT / "docs" / "images" / f"{name}.png").is_file() for name in shown)


@pytest.mark.parametrize("arguments", [["nobody1999"], ["wagner2019", "--figures", "9"], ["--effort", "0"]])
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(SystemExit) as refusal:
        main(arguments)
    assert refusal.value.code == 2
