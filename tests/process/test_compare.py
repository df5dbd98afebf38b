"""`compare_methods`, `gridless compare` and `gridless methods`."""

import csv

import numpy as np
import pytest

from gridless.core import InputError, Profile, SensorArray
from gridless.process import METHODS
from gridless.process.comparison.monte_carlo import compare_methods
from gridless.process.comparison.scenario import Scenario

LINE = SensorArray(np.arange(8) * 0.1715)
RING = np.array([[np.cos(t), np.sin(t), 0.0] for t in np.arange(7) * 2 * np.pi / 7]) * 0.1
ARRAYS = {
    "line": LINE,
    "flat": SensorArray(RING),
    "upright": SensorArray(RING[:, [2, 0, 1]]),
    "solid": SensorArray(np.vstack([RING, [0, 0, 0.12]])),
}


@pytest.fixture
def profile(tmp_path):
    path = tmp_path / "line.toml"
    path.write_text(Profile("my-line", LINE).to_toml())
    return path


def test_one_source_meets_the_closed_form():
    found = compare_methods(LINE, 1000.0, "bartlett", values=[0, 20], bearings_deg=[30], trials=300)
    snr = np.array([1.0, 100.0])
    phase_variance = 6 / (50 * snr * 8 * (8**2 - 1)) * (1 + 1 / (8 * snr))
    wanted_deg = np.degrees(np.sqrt(phase_variance) / (np.pi * np.cos(np.radians(30))))
    np.testing.assert_allclose(found.bound_deg, wanted_deg, rtol=1e-6)
    np.testing.assert_allclose(found.rmse_deg["bartlett"], wanted_deg, rtol=0.15)
    assert np.all(found.resolved["bartlett"] == 1)


@pytest.mark.parametrize("shape", ARRAYS)
def test_the_default_scene_suits_any_shape(shape):
    found = compare_methods(ARRAYS[shape], methods=["ml"], values=[20], trials=60)
    np.testing.assert_allclose(found.rmse_deg["ml"], found.bound_deg, rtol=0.3)
    assert found.resolved["ml"] == [1] and not found.warnings


def test_separation_and_coherence_tell_methods_apart():
    apart = compare_methods(
        LINE, 1000.0, ["bartlett", "music"], against="separation", values=[30, 6], trials=10
    )
    assert apart.values.tolist() == [6, 30] and apart.bound_deg[0] > apart.bound_deg[1]
    assert apart.resolved["bartlett"].tolist() == [0, 1] and apart.resolved["music"].tolist() == [1, 1]
    scene = {"values": [20], "bearings_deg": [10, 18], "correlation": 1.0, "trials": 10}
    coherent = compare_methods(LINE, 1000.0, ["ml", "music"], **scene)
    assert coherent.resolved["ml"] == [1] and coherent.resolved["music"] < [0.3]


def test_scoring_pairs_across_north_and_charges_for_missing_sources():
    scene = Scenario(ARRAYS["flat"], 1000.0, np.array([359.0, 20.0]), 30.0, 10.0, 5, 0.0, None)
    assert scene.score(np.array([18.0, 1.0])) == (4.0, True)
    assert scene.score(np.array([0.0])) == ((1 + 400) / 2, False)
    assert scene.score(np.array([0.0, 31.0])) == ((1 + 121) / 2, False)
    assert scene.score(np.zeros(0)) == (90**2, False)


def test_the_seed_decides_and_other_methods_do_not():
    def rmse_deg(methods, seed):
        return compare_methods(LINE, None, methods, values=[5], trials=3, seed=seed).rmse_deg["music"]

    assert rmse_deg(["music"], 1) == rmse_deg(["bartlett", "music"], 1) != rmse_deg(["music"], 2)


@pytest.mark.parametrize(
    ("shape", "arguments", "words"),
    [
        ("line", {"methods": []}, "at least one"),
        ("line", {"frequency": [1.0, 2.0]}, "one frequency"),
        ("line", {"options": {"lasso": {}}}, "lasso"),
        ("line", {"elevation_deg": 10.0}, "cannot tell elevations"),
        ("flat", {"elevation_deg": -10.0}, "behind"),
        ("flat", {"methods": ["esprit"]}, "uniform line"),
        ("flat", {"bearings_deg": [0, 360]}, "its own bearing"),
    ],
)
def test_impossible_scenes_are_refused(shape, arguments, words):
    with pytest.raises(InputError, match=words):
        compare_methods(ARRAYS[shape], **arguments)


def test_the_command_prints_writes_and_draws(gridless, refused, profile, tmp_path):
    table, picture = tmp_path / "out.csv", tmp_path / "out.png"
    flags = [
        "compare",
        "--profile",
        profile,
        "--method",
        "mvdr,lasso",
        "--against",
        "snapshots",
        "--trials",
        3,
    ]
    flags += ["--values", "2,40", "--option", "refinements=0", "--option", "grid_step=0.25", "-o", table]
    result = gridless(*flags, "--plot", picture)
    assert result.exit_code == 0 and "900 Hz" in result.stderr and "mvdr is left out" in result.stderr
    rows = {(row["method"], row["snapshots"]): row for row in csv.DictReader(table.read_text().splitlines())}
    assert len(rows) == 4 and rows["mvdr", "2"]["rmse_deg"] == ""
    # The options reached lasso, whose coarse grid now shows.
    assert float(rows["lasso", "40"]["rmse_deg"]) > 2 > 1 > float(rows["mvdr", "40"]["rmse_deg"])
    printed = next(line.split() for line in result.stdout.splitlines() if "mvdr" in line)
    assert printed[1] == "-" and float(printed[2]) == pytest.approx(
        float(rows["mvdr", "40"]["rmse_deg"]), 0.05
    )
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert "--force" in refused(*flags)


def test_the_command_takes_a_radio_profile_at_its_own_frequency(gridless):
    result = gridless("compare", "--profile", "kraken-usb-circle", "--method", "music", "--trials", 1)
    assert result.exit_code == 0 and "433920000 Hz" in result.stderr


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--method musik", "did you mean 'music'"),
        ("--method mvdr --snapshots 3", "at least 8 snapshots"),
        ("--snr 5", "--values"),
        ("--values 1,x", "list of numbers"),
        ("--values nan", "finite"),
        ("--against snapshots --values 2.5", "whole number"),
        ("--against separation --bearings 10", "two or more"),
        ("--bearings 10,120", "between -90° and 90°"),
        ("--correlation 2", "from 0 to 1"),
        ("--trials 0", "1 or more"),
        ("--frequency -5", "positive"),
        ("--option colour=red", "unknown option"),
        ("--plot out.txt", ".png"),
        ("-o out.txt", ".csv"),
    ],
)
def test_the_command_refuses(refused, profile, flags, words):
    assert words in refused("compare", "--profile", profile, *flags.split())


def test_methods_lists_every_method(gridless):
    assert [line.split()[0] for line in gridless("methods").stdout.splitlines()[1:]] == list(METHODS)


def test_methods_describes_each_option(gridless, refused):
    for name, method in METHODS.items():
        text = gridless("methods", name).stdout
        assert method.reference in text and all(words in text for words in method.option_help.values())
    assert "did you mean 'lasso'" in refused("methods", "laso")


def test_methods_says_which_suit_a_profile(gridless):
    suitable, *others = gridless("methods", "--profile", "uma-8").stdout.split("\n\n")
    assert "music" in suitable and "esprit" not in suitable
    assert any("esprit" in text and "needs a uniform line" in text for text in others)
    assert "no: it needs a uniform line" in gridless("methods", "esprit", "--profile", "uma-8").stdout
    assert "yes, up to 6" in gridless("methods", "music", "--profile", "uma-8").stdout
