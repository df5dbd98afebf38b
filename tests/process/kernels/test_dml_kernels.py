"""The compiled loops behind `auto`, against the same equations in NumPy."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rooms import ARRAYS, frames_of
from scenes import complex_noise, delayed, travel_times
from scipy.special import j0

from gridless.core import SensorArray
from gridless.process.likelihood.dml import DmlFitter
from gridless.process.likelihood.noise_kernels import RATIOS, fit_diffuse_noise
from gridless.process.likelihood.noise_model import NoiseModel
from gridless.process.likelihood.standard_errors import scatter_covariances
from gridless.process.manifold.free_field import FreeField
from gridless.process.manifold.prewhitened import Prewhitened
from gridless.process.manifold.scan import tabulated_hz
from gridless.process.manifold.steps import damped_step
from gridless.process.signals.covariance import covariance_roots, hermitian, sphericity

seeded = settings(max_examples=25, deadline=None, derandomize=True)
seeds = st.integers(0, 2**32 - 1)


def scene(seed, name, bins, count):
    rng, array = np.random.default_rng(seed), SensorArray(ARRAYS[name])
    directions = array.directions(
        np.linspace(-50, 40, count) + rng.uniform(-5, 5, count), 0 if array.is_line else 25
    )
    data = np.stack([complex_noise(rng, len(array), 5) for _ in range(bins)])
    return rng, array, directions, data, np.sort(rng.uniform(900, 4000, bins))


@pytest.mark.parametrize("is_tabulated", [False, True])
@seeded
@given(
    seeds, st.sampled_from(["line4", "ring8", "solid6"]), st.integers(1, 19), st.integers(0, 2), st.booleans()
)
def test_a_fit_and_its_scan_are_least_squares(is_tabulated, seed, name, bins, count, coloured):
    """The fit is exact at any frequency, and the scan at those of its table."""
    _, array, directions, data, frequencies_hz = scene(seed, name, bins, count)
    if is_tabulated:
        frequencies_hz = tabulated_hz(FreeField(array), frequencies_hz)
    noise = np.eye(len(array)) + 2.0 * coloured * np.sinc(
        2 / 343 * frequencies_hz[:, None, None] * array.distances_m
    )
    whitener = np.linalg.inv(np.linalg.cholesky(noise))

    def costs(directions):
        waves = whitener @ np.exp(2j * np.pi * frequencies_hz[:, None, None] * array.leads_s(directions, 2.0))
        return np.sum(np.abs(data - waves @ np.linalg.pinv(waves) @ data) ** 2, axis=(1, 2))

    fitter = DmlFitter(data, frequencies_hz, FreeField(array, range_m=2.0), *[whitener][:coloured])
    fit = fitter.at(directions)
    np.testing.assert_allclose(fit.costs, costs(directions), rtol=1e-9)
    for k in range(count):
        np.testing.assert_allclose(
            fit.own_gains[:, k], costs(np.delete(directions, k, 0)) - fit.costs, atol=1e-8
        )
    for side, step in zip(fit.sides.T, 1e-6 * np.eye(fit.sides.shape[1])):
        before, after = (
            costs(fitter.manifold.space.move(directions, sign * step.reshape(count, -1))) for sign in (-1, 1)
        )
        np.testing.assert_allclose(side, (before - after) / 4e-6, rtol=1e-4, atol=1e-5)
    if is_tabulated:
        further = 1 - costs(np.vstack([directions, fitter.grid.directions[-1]])) / fit.costs
        np.testing.assert_allclose(fitter.shares(fit)[:, -1], further, atol=2e-3)


@pytest.mark.parametrize("range_m", [None, 0.4])
def test_compiled_leads_are_the_arrays(range_m):
    _, array, directions, *_ = scene(0, "solid6", 1, 3)
    np.testing.assert_allclose(
        FreeField(array, range_m=range_m).leads_and_slopes_s(directions)[:, 0].T,
        array.leads_s(directions, range_m),
    )


@seeded
@given(seeds, st.integers(1, 17), st.integers(1, 12), st.sampled_from([1e-120, 1.0, 1e120]), st.booleans())
def test_roots_keep_the_covariance_at_any_scale(seed, bins, frames, scale, loaded):
    rng, floor = np.random.default_rng(seed), 0.3 * loaded
    data = np.stack([complex_noise(rng, 5, frames) for _ in range(bins)])
    roots, rms, cells, spherical = covariance_roots(scale * data, floor * scale**2)
    np.testing.assert_allclose(spherical, sphericity(roots))
    covariances = data @ hermitian(data) + floor * np.eye(5)
    np.testing.assert_allclose(
        roots @ hermitian(roots) * (rms[:, None, None] / scale) ** 2, covariances, atol=1e-9
    )
    np.testing.assert_allclose(
        cells * (rms[:, None] / scale) ** 2, np.mean(np.abs(data) ** 2, axis=1), atol=1e-7
    )
    values = np.linalg.eigvalsh(covariances)
    np.testing.assert_allclose(sphericity(roots), np.sum(values**2, axis=1) / values.sum(axis=1) ** 2)


@pytest.mark.parametrize("kind", [0, 1])
def test_the_climb_finds_each_frequencys_field(kind):
    array, frequencies_hz = SensorArray(ARRAYS["ring8"]), np.linspace(1500, 3000, 21)
    phases = 2 * np.pi / array.speed * frequencies_hz[:, None, None] * array.distances_m
    ratios = RATIOS[np.linspace(9, 3, 21).astype(int)]
    field = j0(phases) if kind else np.sinc(phases / np.pi)
    data = np.linalg.cholesky(np.eye(8) + ratios[:, None, None] * field).astype(complex)
    fields = np.stack([np.sinc(phases / np.pi), j0(phases)])
    states = fit_diffuse_noise(data, np.zeros((0, 1, 8, 21), complex), fields, np.ones(8))[0]
    np.testing.assert_array_equal(RATIOS[states // 2], ratios)
    np.testing.assert_array_equal(states % 2, kind)
    whitened = (
        NoiseModel(DmlFitter(data, frequencies_hz, FreeField(array)), 100)
        .prewhiten(np.zeros((0, 3)))
        .fitter.data
    )
    np.testing.assert_allclose(sphericity(whitened), 1 / 8)


@seeded
@given(seeds, st.sampled_from(["line4", "ring8", "solid6"]), st.integers(1, 19), st.integers(1, 3))
def test_prewhitened_waves_have_unit_length_and_slopes_at_right_angles(seed, name, bins, count):
    _, array, directions, _, frequencies_hz = scene(seed, name, bins, count)
    manifold = Prewhitened(FreeField(array))
    waves = manifold.plain.waves(frequencies_hz, directions, slopes=True)
    expected = np.einsum("mnf,kdnf->kdmf", manifold.whitener(frequencies_hz), waves)
    expected /= np.linalg.norm(expected[:, :1], axis=2, keepdims=True)
    wave, slopes = expected[:, :1], expected[:, 1:]
    slopes -= wave * np.sum(wave.conj() * slopes, axis=2, keepdims=True)
    unit = manifold.unit_waves(frequencies_hz, waves)
    np.testing.assert_allclose(unit[:, :, 0] + 1j * unit[:, :, 1], expected, atol=1e-4)


@pytest.mark.parametrize("stated_noise", [1.0, 1e-3])
def test_a_fits_covariances_are_the_scatter_of_its_directions(stated_noise):
    """If the noise is understated, only the disagreement of the bins can show that scatter."""
    rng, array, directions, _, frequencies_hz = scene(0, "ring8", 64, 2)
    manifold, misses, variances = FreeField(array), [], []
    steering = manifold.steering(frequencies_hz, directions)
    for _ in range(200):
        data = steering @ (4 * complex_noise(rng, 2, 5)) + complex_noise(rng, 64 * 8, 5).reshape(64, 8, 5)
        fit = DmlFitter(data, frequencies_hz, manifold).refine(directions)[0]
        covariances = scatter_covariances(fit, np.full(64, stated_noise), np.ones((64, 2)), 1.0)
        misses.append(manifold.space.visible(fit.directions - directions))
        variances.append(covariances.trace(axis1=1, axis2=2))
    ratios = np.mean(variances, axis=0) / np.mean(np.square(misses), axis=0).sum(axis=1)
    assert np.all((ratios > 0.8) & (ratios < 1.6))  # the larger of two estimates is a little too large


@pytest.mark.filterwarnings("error")
def test_singular_equations_give_no_covariance_and_no_warning():
    _, array, directions, data, frequencies_hz = scene(0, "ring8", 16, 2)
    fit = DmlFitter(data, frequencies_hz, FreeField(array)).at(directions)
    fit = fit._replace(matrices=0 * fit.matrices, sides=1e10 * fit.sides)
    assert not np.any(scatter_covariances(fit, np.ones(16), np.ones((16, 2)), 1.0).diagonal(0, 1, 2) < 1)


@pytest.mark.parametrize("each", [1, 2])
def test_only_the_wave_at_end_fire_is_held_back(each):
    """With two coordinates for each wave, the second is its curvature."""
    array, size = SensorArray(ARRAYS["line4"]), 2 * each
    directions, frame = array.directions(np.array([10.0, 90.0])), FreeField(array).space.frame
    sides = np.full((1, size), directions[1] @ frame[0][0])
    steps = damped_step(np.eye(size)[None], sides, 0.0, directions, *frame)[0]
    np.testing.assert_allclose(steps.ravel(), sides[0] * (np.arange(size) != each), atol=1e-8)


def test_cached_loops_load_without_the_compiler():
    covariance_roots(np.ones((1, 2, 2), complex))
    code = (
        "import sys, numpy; from gridless.process.signals.covariance import covariance_roots;"
        "print(covariance_roots(numpy.ones((1, 2, 2), complex)).rms[0], 'numba.np.arraymath' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["1.0", "False"]


@pytest.mark.parametrize("noise", [0.1, 0.03, 0.01, 0.001])
def test_a_bins_width_makes_no_source_at_one_frequency(noise):
    rng, positions = np.random.default_rng(0), np.c_[np.arange(16) * 0.057, np.zeros((16, 2))]
    heard = sum(delayed(rng.standard_normal(32000), t, 16000) for t in travel_times(positions, [-50, 30]).T)
    frames = frames_of(
        heard + noise * rng.standard_normal(heard.shape), 16000, positions, frequency_hz=3000.0
    )
    for frame in frames:
        np.testing.assert_allclose(frame.estimate.bearings_deg, [-50, 30], atol=0.5)
