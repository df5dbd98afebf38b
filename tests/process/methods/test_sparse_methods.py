"""What sets each sparse method apart, and what the family promises beyond the contract."""

import numpy as np
import pytest
from scenes import complex_noise, snapshots, waves

from gridless.core import InputError, SensorArray
from gridless.process import METHODS, estimate
from gridless.process.methods.sparse import FAMILY

LINE = np.arange(12) / 2
NAMES = [method.name for method in FAMILY]
every_method = pytest.mark.parametrize("method", NAMES)


def scene(bearings_deg, count=50, snr_db=20, positions=LINE, seed=0, **more):
    return snapshots(
        np.random.default_rng(seed), positions, 1.0, bearings_deg, count, snr_db, speed=1.0, **more
    )


def run(data, method, sources=2, positions=LINE, **options):
    return estimate(data, SensorArray(positions, 1.0), 1.0, method, sources, **options)


def error_deg(data, truth_deg, method, **options):
    found_deg = run(data, method, len(truth_deg), **options).bearings_deg
    return np.abs(found_deg - truth_deg).max() if len(found_deg) == len(truth_deg) else np.inf


def patience(method):
    return {"time_limit_s": 600.0} if method == "map-exact" else {}


@every_method
def test_a_three_dimensional_array(method):
    positions = np.random.default_rng(0).uniform(-0.7, 0.7, (14, 3))
    elevations_deg = np.array([-25.0, 40.0])
    data = scene([80.0, 215.0], positions=positions, elevations_deg=elevations_deg)
    result = run(data, method, positions=positions, **patience(method))
    np.testing.assert_allclose(
        [result.bearings_deg, result.elevations_deg], [[80, 215], elevations_deg], atol=2
    )
    assert (
        result.converged and result.evidence["spectrum"].shape == result.evidence["grid_elevation_deg"].shape
    )


@every_method
def test_one_snapshot_and_its_spectrum(method):
    result = run(scene([-23.3, 41.6], 1, 30), method, **patience(method))
    np.testing.assert_allclose(result.bearings_deg, [-23.3, 41.6], atol=1.0)
    spectrum, grid_deg = result.evidence["spectrum"], result.evidence["grid_deg"]
    near = np.abs(grid_deg[:, None] - [-23.3, 41.6]) < 5
    assert spectrum.min() >= 0 and np.all(spectrum @ near > 0.25 * spectrum.sum())


@every_method
def test_a_strong_source_and_its_alias_count_as_one(method):
    positions = 2.3 * LINE
    data = scene([-15.0, 20.0], positions=positions, amplitudes=np.array([1, 0.3]))
    assert error_deg(data, [-15, 20], method, positions=positions, **patience(method)) < 0.3


@every_method
def test_a_source_25_db_below_another(method):
    data = scene([-30.2, 20.0], snr_db=40, amplitudes=np.array([1, 0.056]))
    assert error_deg(data, [-30.2, 20], method, **patience(method)) < 1.0


@every_method
def test_speech_in_an_office(method, field):
    import soundfile

    sound = np.stack([soundfile.read(field / "kinect-line4" / f"ch{m}.wav")[0] for m in range(4)])
    frames = np.fft.rfft(sound[:, 16384:65536].reshape(4, -1, 512) * np.hanning(512)).transpose(2, 0, 1)
    bins = np.arange(30, 130, 12)
    array = SensorArray([-0.113, 0.036, 0.076, 0.113])
    result = estimate(frames[bins], array, bins * 16000 / 512, method, 1)
    np.testing.assert_allclose(result.bearings_deg, [15.2], atol=3.0)


@pytest.mark.parametrize("method", [name for name in NAMES if "max_iterations" in METHODS[name].options])
def test_stopping_early_is_reported(method):
    result = run(scene([10.0, 16.0]), method, max_iterations=1)
    assert not result.converged and "before it converged" in result.warnings[-1]


@pytest.mark.parametrize("method", [name for name in NAMES if "refinements" in METHODS[name].options])
def test_refinement_leaves_the_grid(method):
    data = scene([-23.0, 41.6], snr_db=30)
    on_grid = run(data, method, grid_step=0.04, refinements=0).bearings_deg
    steps = np.sin(np.radians(on_grid)) / 0.04
    np.testing.assert_allclose(steps, np.round(steps), atol=1e-9)
    assert np.abs(on_grid - [-23, 41.6]).max() > 1 > 10 * error_deg(data, [-23, 41.6], method, grid_step=0.04)


@pytest.mark.parametrize("method", ["offgrid-lasso", "ogsbi", "dynamic-grid"])
def test_off_grid_methods_beat_their_own_grid(method):
    truth_deg = np.degrees(np.arcsin([-0.38, 0.515]))  # the nearest grid points are 1.2° and 1.0° away
    assert error_deg(scene(truth_deg, snr_db=30), truth_deg, method, grid_step=0.05) < 0.15


def test_only_a_moving_grid_is_exact_however_coarse():
    data = scene([-20.3, 33.1], snr_db=80)
    assert error_deg(data, [-20.3, 33.1], "dynamic-grid", grid_step=0.1) < 1e-3
    assert error_deg(data, [-20.3, 33.1], "ogsbi", grid_step=0.1) > 1e-2


def test_lasso_finds_coherent_sources_that_music_loses():
    rng, truth_deg = np.random.default_rng(0), [-10.0, 3.0, 17.0]
    wave = waves(LINE, 1.0, truth_deg, speed=1.0) @ [1, 1j, -1]
    data = np.outer(wave, complex_noise(rng, 50)) + 0.1 * complex_noise(rng, 12, 50)
    for options in ({}, {"svd": True}, {"form": "bounded"}, {"form": "square-root"}):
        assert error_deg(data, truth_deg, "lasso", **options) < 0.5
    assert error_deg(data, truth_deg, "music") > 1.0


def test_a_penalty_that_silences_everything_says_so():
    for method in ("lasso", "sparrow", "focuss", "offgrid-lasso", "dynamic-grid"):
        result = run(scene([10.0, 40.0]), method, penalty=1e9)
        assert len(result.bearings_deg) == 0 and "lower it" in result.warnings[0]


def test_sparrow_needs_no_count_of_snapshots_where_lasso_does():
    data = scene([10.0, 17.0], snr_db=5)
    longer = np.tile(data, 4)
    wanted = run(data, "sparrow", penalty=3.0).evidence["spectrum"]
    np.testing.assert_allclose(run(longer, "sparrow", penalty=3.0).evidence["spectrum"], wanted, atol=1e-4)
    np.testing.assert_allclose(
        run(data, "lasso", penalty=3 * 50**0.5).evidence["spectrum"], wanted, atol=1e-4
    )
    less_shrunk = run(longer, "lasso", penalty=3 * 50**0.5).evidence["spectrum"]
    assert np.sqrt(less_shrunk).sum() > 1.1 * np.sqrt(wanted).sum()


def test_omp_never_revises_its_first_choice():
    data = scene([10.0, 16.0], amplitudes=np.array([1, 0.8]))
    fine_deg = np.arange(0, 30, 0.001)
    beam = np.linalg.norm(
        waves(LINE, 1.0, fine_deg, speed=1.0).conj().T @ np.linalg.qr(data.T, "r").T, axis=1
    )
    assert np.abs(run(data, "omp").bearings_deg - fine_deg[np.argmax(beam)]).min() < 0.002
    assert error_deg(data, [10, 16], "omp") > 1 > 10 * error_deg(data, [10, 16], "map-rounding")


def test_focuss_is_sparser_and_less_biased_than_lasso():
    data = scene([10.0, 15.0])
    atoms = {
        method: np.count_nonzero(run(data, method).evidence["spectrum"]) for method in ("focuss", "lasso")
    }
    assert atoms["focuss"] < atoms["lasso"]
    assert error_deg(data, [10, 15], "focuss") < error_deg(data, [10, 15], "lasso") / 2


@pytest.mark.parametrize("method", ["slim", "sbl", "ogsbi"])
@pytest.mark.parametrize("snr_db", [0, 15])
def test_the_noise_power_is_learnt(method, snr_db):
    found = run(7 * scene([-23.3, 41.6], 200, snr_db), method).evidence["noise_power"]
    assert found == pytest.approx(49 * 10 ** (-snr_db / 10), rel=0.25)


def test_spice_of_one_snapshot_is_the_square_root_lasso():
    data = scene([10.0, 30.0], 1, 10)
    powers = run(data, "spice").evidence["spectrum"]
    amplitudes = np.sqrt(run(data, "lasso", form="square-root", penalty=1.0).evidence["spectrum"])
    np.testing.assert_allclose(powers / powers.sum(), amplitudes / amplitudes.sum(), atol=2e-3)


@pytest.mark.parametrize("method", ["spice", "likes"])
def test_unequal_noise_is_not_mistaken_for_sources(method):
    rng = np.random.default_rng(0)
    deviations = np.where(np.arange(12) % 4 == 1, 10.0, 0.1)[:, None]
    data = scene([-23.3, 41.6], 200, np.inf) + deviations * complex_noise(rng, 12, 200)
    result = run(data, method, unequal_noise=True)
    np.testing.assert_allclose(result.bearings_deg, [-23.3, 41.6], atol=0.05)
    assert error_deg(data, [-23.3, 41.6], "lasso") > 0.1


def test_likes_is_more_likely_than_the_spice_it_starts_from():
    data = scene([10.0, 17.0], 14, 10)

    def least_cost(method):
        evidence = run(data, method, refinements=0).evidence
        atoms = waves(LINE, 1.0, evidence["grid_deg"], speed=1.0)
        values, vectors = np.linalg.eigh((atoms * evidence["spectrum"]) @ atoms.conj().T)
        totals = np.abs(values) + np.geomspace(1e-6, 1, 500)[:, None]
        heard = np.mean(np.abs(vectors.conj().T @ data) ** 2, axis=1)
        return np.sum(np.log(totals) + heard / totals, axis=1).min()

    assert least_cost("likes") < least_cost("spice") - 0.2


@pytest.mark.parametrize("seed", range(4))
def test_rounding_finds_the_optimum_when_the_relaxation_has_many(seed):
    """In weak noise a uniform line's relaxation has a whole face of optima, whose corners round badly."""
    positions, options = LINE[:8], {"grid_step": 0.02, "polish": "none"}
    data = scene([-5.7, 20.5, 30.0], 8, 20, positions, seed)
    exact = run(data, "map-exact", 3, positions, time_limit_s=600.0, **options)
    rounded = run(data, "map-rounding", 3, positions, **options)
    assert rounded.evidence["objective"] < 1.1 * exact.evidence["objective"]


def test_rounding_needs_its_draws():
    data = scene([-6.0, 20.0, 30.0], 8, 0)
    least = run(data, "map-exact", 3, grid_step=0.02, time_limit_s=600.0).evidence["objective"]
    costs = [run(data, "map-rounding", 3, grid_step=0.02, draws=n).evidence["objective"] for n in (1, 10_000)]
    assert least * (1 - 1e-9) <= costs[1] < 1.02 * least < costs[0]


@pytest.mark.parametrize("method", ["map-rounding", "map-exact"])
def test_a_prior_chooses_between_sources(method):
    data = scene([-40.0, 25.0], amplitudes=np.array([1, 0.7]))
    assert error_deg(data, [-40], method, prior="bartlett") < 1 and error_deg(data, [-40], method) < 1
    assert error_deg(data, [25], method, prior=[[-1, 0], [0, 1]]) < 1


@pytest.mark.parametrize("method", ["map-rounding", "map-exact"])
def test_the_final_search_is_off_the_grid(method):
    data = scene([10.3, 16.9], snr_db=0)
    assert error_deg(data, run(data, "ml").bearings_deg, method, polish="ml", **patience(method)) < 0.01
    steps = np.sin(np.radians(run(data, method, polish="none", grid_step=0.02).bearings_deg)) / 0.02
    np.testing.assert_allclose(steps, np.round(steps), atol=1e-9)


def test_map_exact_reports_the_gap_when_time_runs_out():
    data = scene([-50, -20, 0, 10, 30, 45], 8, -5)
    result = run(data, "map-exact", 6, grid_step=0.01, time_limit_s=0.05)
    evidence = result.evidence
    assert not result.converged and len(result.bearings_deg) == 6
    assert (
        0 < evidence["lower_bound"] == pytest.approx(evidence["objective"] * (1 - evidence["optimality_gap"]))
    )
    assert "ran out of time" in result.warnings[0]
    assert run(data, "map-exact", 6, grid_step=0.01, gap=0.5, time_limit_s=600.0).converged


@pytest.mark.parametrize(
    ("method", "options", "words"),
    [
        ("lasso", {"grid_step": 0}, "grid_step"),
        ("sbl", {"grid_step": 2.0}, "sine"),
        ("omp", {"grid_step": 1e-9}, "grid_step"),
        ("lasso", {"penalty": 1.0, "noise_norm": 1.0}, "give one"),
        ("lasso", {"form": "square-root", "noise_norm": 1.0}, "give one"),
        ("spice", {"refinements": 99}, "or fewer"),
        ("focuss", {"q": 1}, "use lasso"),
        ("slim", {"q": 0}, "between 0 and 1"),
        ("map-rounding", {"draws": 0}, "draws is 0"),
        ("map-exact", {"source_power": 0}, "source_power is 0"),
        ("map-exact", {"gap": 5}, "below 1"),
        ("map-exact", {"prior": [1, 2]}, "pairs"),
        ("map-exact", {"prior": [[0, 0], [9, 0]]}, "pairs"),
        ("map-exact", {"prior": [[0, 1], [9]]}, "pairs"),
        ("map-exact", {"prior": "steep"}, "bartlett"),
    ],
)
def test_bad_options_are_refused_even_in_silence(method, options, words):
    with pytest.raises(InputError, match=words):
        run(np.zeros((12, 5)), method, **options)
