"""Arithmetic on lanes, against NumPy's on each lane's values."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridless.process.kernels.jit import filler
from gridless.process.kernels.lanes import DOUBLES, SINGLES, as_lanes, gather, scatter


@filler
def _arithmetic(values, reals, width, memory, results, real_results):
    kept = as_lanes(memory)
    for first in range(0, len(values), width):
        run = first, len(values) - 1
        z, x = gather(values, (run, 0)), gather(reals, (1, run))
        kept[0], kept[1] = z.conjugate() * gather(values, (run, 1)), 2
        total = 1j
        for row in range(2):
            total -= kept[row] * x
        scatter(results, (0, run), (3 - total) / x + z.imag * (1 + 2j))
        scatter(real_results, (0, run), np.sqrt(max(x, 0.5)) - z.real)


def test_this_numba_has_vector_lanes():
    assert (DOUBLES, SINGLES) == (4, 8)


@pytest.mark.parametrize(("kind", "width"), [(np.complex64, SINGLES), (np.complex128, DOUBLES)])
@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(1, 20), st.integers(0, 2**32 - 1))
def test_each_lane_is_a_number_of_its_own_and_none_writes_past_the_last(kind, width, count, seed):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((count, 4)).view(complex).astype(kind)
    reals = rng.uniform(0.1, 2, (2, count)).astype(values.real.dtype)
    results, real_results = np.zeros((2, count), kind), np.zeros_like(reals)
    _arithmetic(values, reals, width, np.empty((2, width), kind), results, real_results)
    (z, w), x, tolerance = values.T, reals[1], 200 * np.finfo(kind).eps
    expected = (3 - 1j + (z.conj() * w + 2) * x) / x + z.imag * (1 + 2j)
    np.testing.assert_allclose(results, [expected, 0 * z], rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(real_results, [np.sqrt(np.maximum(x, 0.5)) - z.real, 0 * x], atol=tolerance)
