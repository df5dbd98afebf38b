"""The methods of Yang et al. (2018), §6: each against its problem in cvxpy, and what sets it apart."""

import cvxpy as cp
import numpy as np
import pytest
from scenes import complex_noise, snapshots, waves

from gridless.core import InputError, SensorArray
from gridless.process import estimate
from gridless.process.methods.atomic_norm import hankel_emac, sdp_admm, solver

UNIFORM, SPARSE, REDUNDANCY = np.arange(6), np.array([0, 1, 4, 6]), np.array([0, 1, 2, 6, 10, 13])
TRUTH = [-27.0, 18.0]
both_lattices = pytest.mark.parametrize("steps", [UNIFORM, SPARSE], ids=["uniform", "sparse"])


def run(method, data, steps, sources=2, **options):
    """Sensors are at `steps` half wavelengths."""
    return estimate(data, SensorArray(steps / 2, 1.0), 1.0, method, sources, **options)


def scene(steps, count, snr_db=15, bearings_deg=TRUTH, amplitudes=3.0, seed=0):
    rng = np.random.default_rng(seed)
    return amplitudes * snapshots(rng, steps / 2, 1.0, bearings_deg, count, snr_db, speed=1.0)


def toeplitz_block(size, rank):
    """Return T, Z, X and the constraints that [[T, Z], [Zᴴ, X]] ⪰ 0 with T Toeplitz."""
    block = cp.Variable((size + rank, size + rank), hermitian=True)
    toeplitz = block[:size, :size]
    constraints = [block >> 0, toeplitz[1:, 1:] == toeplitz[:-1, :-1]]
    return toeplitz, block[:size, size:], block[size:, size:], constraints


def minimum(cost, constraints=()):
    return cp.Problem(cp.Minimize(cost), list(constraints)).solve(cp.SCS, eps=1e-7)


def trace(matrix):
    return cp.real(cp.trace(matrix))


def lag_means(data, steps):
    covariance, lags = data @ data.conj().T / data.shape[1], np.subtract.outer(steps, steps)
    return np.array([covariance[lags == lag].mean() for lag in range(-steps[-1], steps[-1] + 1)])


@both_lattices
@pytest.mark.parametrize("count", [1, 8])
def test_anm_solves_equation_190(steps, count):
    data, size, penalty = scene(steps, count), steps[-1] + 1, 2.5
    toeplitz, signal, corner, constraints = toeplitz_block(size, count)
    cost = penalty / (2 * np.sqrt(size)) * (trace(corner) + trace(toeplitz))
    expected = minimum(cost + cp.sum_squares(signal[steps] - data) / 2, constraints)
    newton, admm = (run("anm", data, steps, penalty=penalty, solver=name) for name in ("newton", "admm"))
    for result in (newton, admm):
        assert result.converged and result.evidence["optimum"] == pytest.approx(expected, rel=1e-4)
    np.testing.assert_allclose(admm.bearings_deg, newton.bearings_deg, atol=0.02)


@both_lattices
@pytest.mark.parametrize("count", [1, 3, 40])
def test_gls_minimises_the_spice_criterion(steps, count):
    data, sensors = scene(steps, count, snr_db=8), len(steps)
    sample = data @ data.conj().T / count
    toeplitz, signal, corner, constraints = toeplitz_block(steps[-1] + 1, sensors)
    fitted = toeplitz[steps][:, steps]
    if count >= sensors:
        target, rest = np.linalg.cholesky(sample), trace(np.linalg.inv(sample) @ fitted) - 2 * sensors
    else:
        target, rest = sample, trace(fitted) - 2 * np.trace(sample).real
    total = minimum(trace(corner) + rest, [*constraints, signal[steps] == target])
    result = run("gls", data, steps)
    # The solver's tolerance is relative to the two traces, before the constant is taken from them.
    traces = total + 2 * (sensors if count >= sensors else np.trace(sample).real)
    assert result.converged and result.evidence["optimum"] == pytest.approx(total, abs=3e-5 * traces)


def test_ram_follows_equation_202():
    data = close_pair(UNIFORM, 0.7, 150)[1][:, None] + 0.01 * complex_noise(np.random.default_rng(0), 6, 1)
    bound, power, size = 0.03, np.mean(np.abs(data) ** 2), len(UNIFORM)
    toeplitz, signal, corner, constraints = toeplitz_block(size, 1)
    weight, previous = cp.Parameter((size, size), complex=True), np.zeros((size, size))
    cost = cp.Minimize(trace(weight @ toeplitz) + trace(corner))
    program = cp.Problem(cost, [*constraints, cp.norm(signal - data) <= bound])
    for halvings in [0, *range(11), *[10] * 6]:
        weight.value = np.linalg.inv(previous + power / 2**halvings * np.eye(size))
        program.solve(cp.SCS, eps=1e-7)
        previous = toeplitz.value
    basis = np.linalg.eigh(previous)[1][:, -2:]
    turns = np.linalg.eigvals(np.linalg.lstsq(basis[:-1], basis[1:])[0])
    expected_deg = np.sort(np.degrees(np.arcsin(np.angle(turns) / np.pi)))
    found_deg = run("ram", data, UNIFORM, noise_norm=bound).bearings_deg
    np.testing.assert_allclose(found_deg, expected_deg, atol=0.02)
    assert (
        np.abs(run("grid-free-cs", data, UNIFORM, noise_norm=bound).bearings_deg - expected_deg).max() > 0.1
    )


@both_lattices
def test_anm_smv_solves_equation_172(steps):
    data, noise, bound = scene(steps, 50), 0.3, 1.5
    lags = lag_means(data, steps)
    lags[steps[-1]] -= noise
    toeplitz, signal, corner, constraints = toeplitz_block(len(lags), 1)
    cost = (trace(toeplitz) / len(lags) + trace(corner)) / 2
    expected = minimum(cost, [*constraints, cp.norm(signal[:, 0] - lags) <= bound])
    result = run("anm-smv", data, steps, noise_power=noise, error_norm=bound)
    assert result.converged and result.evidence["optimum"] == pytest.approx(expected, rel=1e-4)


@both_lattices
def test_nnm_music_solves_equation_173(steps):
    data, noise, size = scene(steps, 30), 0.8, steps[-1] + 1
    toeplitz = lag_means(data, steps)[np.subtract.outer(np.arange(size), np.arange(size)) + size - 1]
    matrix = cp.Variable((size, size), complex=True)
    expected = minimum(cp.normNuc(matrix), [cp.norm(matrix - toeplitz, "fro") <= np.sqrt(size) * noise])
    result = run("nnm-music", data, steps, noise_power=noise)
    assert result.evidence["optimum"] == pytest.approx(expected, rel=1e-4)
    grid_deg = np.arange(-89, 89, 0.01)
    beam = (
        waves(np.arange(size) / 2, 1.0, grid_deg, speed=1.0).T.conj() @ np.linalg.svd(matrix.value)[0][:, :2]
    )
    heights = np.linalg.norm(beam, axis=1)
    peaks_deg = [grid_deg[np.argmax(heights * side)] for side in (grid_deg < 0, grid_deg > 0)]
    np.testing.assert_allclose(result.bearings_deg, peaks_deg, atol=0.02)


@pytest.mark.parametrize("steps", [np.arange(7), np.array([0, 1, 3, 4, 6])], ids=["uniform", "sparse"])
@pytest.mark.parametrize("count", [1, 2])
def test_emac_minimises_the_hankel_nuclear_norm(steps, count):
    data, bound = scene(steps, count), 1.2
    signal = cp.Variable((7, count), complex=True)
    matrix = cp.hstack([signal[first : first + 4] for first in range(4)])
    expected = minimum(cp.normNuc(matrix), [cp.norm(signal[steps] - data, "fro") <= bound])
    result = run("emac", data, steps, noise_norm=bound)
    assert result.converged and result.evidence["optimum"] == pytest.approx(expected, rel=1e-4)


def test_anm_denoises_coherent_sources_that_music_loses():
    steps, rng = np.arange(16) + np.random.default_rng(0).uniform(-0.3, 0.3, 16), np.random.default_rng(1)
    truth_deg = [-30.0, -5.0, 33.0]
    clean = waves(steps / 2, 1.0, truth_deg, speed=1.0) @ np.outer([1, 0.8j, -0.25], complex_noise(rng, 40))
    data = clean + 0.05 * complex_noise(rng, 16, 40)
    result = run("anm", data, steps, 3)
    np.testing.assert_allclose(result.bearings_deg, truth_deg, atol=0.3)
    assert np.abs(run("music", data, steps, 3).bearings_deg - truth_deg).max() > 1
    # Its penalty keeps the noise out, where a bound on the noise lets small atoms in.
    assert len(result.evidence["atoms_deg"]) < len(run("grid-free-cs", data, steps, 3).evidence["atoms_deg"])


@pytest.mark.parametrize("method", ["gls", "anm-smv", "nnm-music"])
def test_more_sources_than_sensors(method):
    truth_deg = np.degrees(np.arcsin(np.linspace(-0.8, 0.85, 8)))
    result = run(method, scene(REDUNDANCY, 2000, 10, truth_deg, 1.0), REDUNDANCY, 8)
    np.testing.assert_allclose(result.bearings_deg, truth_deg, atol=0.7)
    np.testing.assert_allclose(result.powers, 1.0, rtol=0.2)
    assert result.converged and np.all(np.abs(result.bearings_deg - truth_deg) < 6 * result.std_deg)


@pytest.mark.parametrize("method", ["gls", "anm-smv", "nnm-music"])
def test_covariance_fits_estimate_the_noise(method):
    result = run(method, scene(np.arange(8), 5000, 0), np.arange(8))
    assert result.evidence["noise_power"] == pytest.approx(9.0, rel=0.1)


def test_anm_smv_uses_the_lags_beyond_a_hole():
    steps = np.array([0, 2, 5, 9, 15])  # no two are one step apart
    truth_deg = [-50.0, -22.0, 3.0, 24.0, 55.0]
    data = scene(steps, 3000, 10, truth_deg)
    np.testing.assert_allclose(run("anm-smv", data, steps, 5).bearings_deg, truth_deg, atol=0.5)
    with pytest.raises(InputError, match="one lattice step apart"):
        run("nnm-music", data, steps, 1)


def test_nnm_music_leaves_out_what_the_noise_explains():
    result = run("nnm-music", scene(UNIFORM, 2000, 0), UNIFORM, 4, noise_power=12.0)
    np.testing.assert_allclose(result.bearings_deg, TRUTH, atol=0.5)
    assert result.evidence["rank"] == 2


def close_pair(steps, apart_beams, phase_deg):
    truth_deg = np.degrees(np.arcsin(0.2 + np.array([-1, 1]) * apart_beams / len(steps)))
    amplitudes = np.array([1, np.exp(1j * np.radians(phase_deg))])
    return truth_deg, waves(steps / 2, 1.0, truth_deg, speed=1.0) @ amplitudes


def test_ram_splits_a_pair_that_anm_merges():
    """A fifth of a beam apart, in quadrature: anm makes one strong atom of it, or pushes it apart."""
    steps, rng = np.arange(16), np.random.default_rng(0)
    for _ in range(5):
        truth_deg, data = close_pair(steps, 0.2, 90)
        data, apart_deg = data + 0.003 * complex_noise(rng, 16), np.ptp(truth_deg)
        np.testing.assert_allclose(run("ram", data, steps).bearings_deg, truth_deg, atol=apart_deg / 8)
        assert np.abs(run("anm", data, steps).bearings_deg - truth_deg).max() > apart_deg / 4


@pytest.mark.parametrize("phase_deg", [0, 45, 135, 180])
def test_ram_splits_a_third_of_a_beam_at_any_phase(phase_deg):
    steps = np.arange(16)
    truth_deg, data = close_pair(steps, 1 / 3, phase_deg)
    data = data + 0.002 * complex_noise(np.random.default_rng(0), 16)
    np.testing.assert_allclose(run("ram", data, steps).bearings_deg, truth_deg, atol=np.ptp(truth_deg) / 8)


def test_emac_has_no_resolution_limit_without_noise():
    steps = np.arange(16)
    truth_deg, data = close_pair(steps, 0.1, 150)
    np.testing.assert_allclose(run("emac", data, steps, noise_norm=0).bearings_deg, truth_deg, atol=1e-3)
    atoms = run("grid-free-cs", data, steps, noise_norm=0).evidence
    strongest_deg = np.sort(atoms["atoms_deg"][np.argsort(atoms["atom_amplitudes"])[-2:]])
    assert np.abs(strongest_deg - truth_deg).max() > 0.5


def test_emac_fills_in_missing_sensors():
    steps = np.delete(np.arange(21), [4, 7, 9, 12, 15])
    truth_deg = [-33.0, 25.0, 60.0]
    result = run("emac", scene(steps, 1, np.inf, truth_deg), steps, 3)
    np.testing.assert_allclose(result.bearings_deg, truth_deg, atol=0.01)


def test_emac_refuses_a_lattice_that_is_nearly_empty():
    steps = np.array([0, 9, 25, 44, 51, 70, 82, 103])
    with pytest.raises(InputError, match="8 sensors on 104 points are too few: use one of auto"):
        run("emac", scene(steps, 1), steps)


@pytest.mark.parametrize(
    "method, options, module, limit",
    [
        ("gls", {}, solver, "_ROUNDS"),
        ("anm", {"solver": "admm"}, sdp_admm, "_ADMM_LIMIT"),
        ("emac", {}, hankel_emac, "_LIMIT"),
    ],
)
def test_stopping_early_is_reported(monkeypatch, method, options, module, limit):
    monkeypatch.setattr(module, limit, 2)
    result = run(method, scene(UNIFORM, 20), UNIFORM, **options)
    assert not result.converged and "before it converged" in result.warnings[-1]


def test_anm_refusals():
    with pytest.raises(InputError, match="noise_norm=0"):
        run("anm", scene(UNIFORM, 1), UNIFORM, penalty=0)
    with pytest.raises(InputError, match="leave the option out"):
        run("anm", scene(UNIFORM**1.1, 1), UNIFORM**1.1, solver="admm")
