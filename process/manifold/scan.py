"""Scanning a grid of directions: matrix products with tables of steering vectors, which are kept."""

import threading
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...core.aliases import Array
from ..kernels.jit import filler, helper, short_loops, unaliased
from ..kernels.lanes import SINGLES, as_lanes, gather, scatter
from .base import Manifold
from .space import Grid

TILE = 512
"""Directions at a time, so that their steering vectors stay in the processor's cache."""
_STEPS = 32  # tabulated frequencies in a factor of e or, if that is finer, in one wavelength of aperture
_MOST_VALUES, _MOST_ROWS = 2**23, 2048  # that one table keeps
_PIECE = 2**17  # values that are worked out at a time
_SAME_DELAYS = 1e-7  # of the aperture's: finer than single precision


class Tile(NamedTuple):
    """`rough_steering` (n, 2M, T) from a grid's `first` direction on, and its `rows` for these `bins`."""

    bins: slice
    first: int
    table: Array
    rows: Array


class _Table:
    """One grid's `rough_steering`, in tiles, at each frequency that has been asked for."""

    def __init__(self, manifold: Manifold, grid: Grid) -> None:
        self._manifold, self._lock = manifold, threading.Lock()
        self._parts = [
            (first, grid.directions[first : first + TILE]) for first in range(0, len(grid.directions), TILE)
        ]
        self._room = min(_MOST_VALUES // (2 * len(manifold) * len(grid.directions)), _MOST_ROWS)
        self._rows: dict[float, int] = {}
        self._tables: list[Array] = []

    def tiles(self, frequencies_hz: Array) -> Iterator[Tile]:
        wanted = frequencies_hz.tolist()
        if len(set(wanted)) > self._room:
            pieces = [
                (bins, *np.unique(frequencies_hz[bins], return_inverse=True))
                for bins in self._pieces(len(wanted))
            ]
            for first, part in self._parts:
                for bins, distinct_hz, rows in pieces:
                    yield Tile(bins, first, self._manifold.rough_steering(distinct_hz, part), rows)
            return
        with self._lock:
            if not self._tables or len(self._rows.keys() | wanted) > self._room:
                shape = (
                    self._room,
                    2 * len(self._manifold),
                )  # anew, since another thread may read the old ones
                self._rows, self._tables = (
                    {},
                    [np.empty((*shape, len(p)), np.float32) for _, p in self._parts],
                )
            new_hz, known = np.array(sorted(set(wanted) - self._rows.keys())), len(self._rows)
            for table, (_, part) in zip(self._tables, self._parts):
                for bins in self._pieces(len(new_hz)):
                    table[known : known + len(new_hz)][bins] = self._manifold.rough_steering(
                        new_hz[bins], part
                    )
            self._rows.update(zip(new_hz.tolist(), range(known, self._room)))
            rows, tables = np.array([self._rows[hertz] for hertz in wanted]), self._tables
        for table, (first, _) in zip(tables, self._parts):
            yield Tile(slice(None), first, table, rows)

    def _pieces(self, count: int) -> Iterator[slice]:
        step = max(_PIECE // (2 * len(self._manifold) * len(self._parts[0][1])), 1)
        return (slice(first, first + step) for first in range(0, count, step))


_table = lru_cache(maxsize=12)(_Table)


class Fold(NamedTuple):
    """The `grid` that must be scanned. With two `sides`, each of its H directions stands for a second one.

    `places` (G,) say where each direction of the whole grid lies among the `sides` · H.
    """

    grid: Grid
    sides: int
    places: Array | None

    def zeros(self, *shape: int) -> Array:
        return np.zeros((*shape, self.sides, len(self.grid.directions)), np.float32)

    def unfolded(self, values: Array) -> Array:
        """Return values (..., sides, H) on the whole grid, (..., G)."""
        flat = values.reshape(*values.shape[:-2], self.sides * values.shape[-1])
        return flat if self.places is None else flat.take(self.places, axis=-1)


@lru_cache(maxsize=24)
def folded(manifold: Manifold, grid: Grid) -> Fold:
    """Halve the grid if its plane waves come in pairs with opposite delays, as on a line or a flat array.

    Their steering vectors are conjugates, so the same real products give both beams.
    """
    if not manifold.has_plane_waves:
        return Fold(grid, 1, None)
    array, count = manifold.array, len(grid.directions)
    seen = grid.directions @ np.transpose(np.linalg.qr(array.offsets_m / array.aperture_m, mode="r"))
    order = np.argsort(seen @ np.pi ** np.arange(seen.shape[1]))  # any slanted order reverses under a mirror
    if not count or np.abs(seen[order] + seen[order[::-1]]).max() > _SAME_DELAYS:
        return Fold(grid, 1, None)
    half, places = (count + 1) // 2, np.empty(count, int)
    places[order[::-1][:half]] = half + np.arange(half)
    places[order[:half]] = np.arange(half)
    return Fold(Grid(grid.directions[order[:half]], np.zeros(0), grid.step), 2, places)


def tabulated_hz(manifold: Manifold, frequencies_hz: Array) -> Array:
    """Round frequencies so that bins and windows share steering vectors. No phase moves by over 3°."""
    one_wavelength_hz = manifold.array.beam_width_rad(1.0)
    wavelengths = frequencies_hz / one_wavelength_hz
    places = np.rint(_STEPS * np.where(wavelengths < 1, np.log(wavelengths), wavelengths - 1)) / _STEPS
    return one_wavelength_hz * np.where(places < 0, np.exp(np.minimum(places, 0)), places + 1)


def tiles(manifold: Manifold, grid: Grid, frequencies_hz: Array) -> Iterator[Tile]:
    """Yield tiles that cover the grid at every frequency."""
    return _table(manifold, grid).tiles(_tabulated(manifold, np.asarray(frequencies_hz, float).tobytes()))


@lru_cache(maxsize=4)
def _tabulated(manifold: Manifold, key: bytes) -> Array:
    """A fit scans the same frequencies once for each wave. A lone one stays exact."""
    frequencies_hz = np.frombuffer(key).copy()
    return tabulated_hz(manifold, frequencies_hz) if len(frequencies_hz) > 1 else frequencies_hz


def beam_powers(
    manifold: Manifold, grid: Grid, frequencies_hz: Array, columns: Array, groups: Sequence[int] = ()
) -> Array:
    """Return Σ |cᴴa|² over the `columns` c (F, M, r), for each direction of the grid, as (1, F, G).

    With `groups`, which are counts of columns, there is one such sum for each, (len(groups), F, G).
    """
    _, sensors, count = columns.shape
    parts = np.empty((len(columns), count, 2 * sensors), np.float32)
    parts[..., :sensors], parts[..., sensors:] = columns.real.swapaxes(1, 2), columns.imag.swapaxes(1, 2)
    return summed_powers(manifold, grid, frequencies_hz, parts, groups or [count])


def summed_powers(
    manifold: Manifold,
    grid: Grid,
    frequencies_hz: Array,
    parts: Array,
    groups: Sequence[int],
    packed: int = -1,
) -> Array:
    """Like `beam_powers`, for columns in single precision, (F, r, 2M): real parts, then imaginary ones.

    In the group numbered `packed`, those two parts are real columns of their own.
    """
    ends, fold = np.array([0, *groups]).cumsum(), folded(manifold, grid)
    powers = fold.zeros(len(groups), len(parts))
    for bins, first, table, rows in tiles(manifold, fold.grid, frequencies_hz):
        _add_powers(parts, ends, packed, table, rows, bins.start or 0, first, blocks_for(table), powers)
    return fold.unfolded(powers)


def blocks_for(table: Array) -> Array:
    """Return memory for `fill_blocks`."""
    return np.empty((-(-table.shape[2] // (2 * SINGLES)), table.shape[1], 2, SINGLES), np.float32)


@helper
def fill_blocks(table: Array, blocks: Array) -> None:
    """Copy `table` (2M, T) to the lanes of `blocks` (B, 2M, 2), which each hold two runs of directions."""
    for m in range(len(table)):
        for run in range(2 * len(blocks)):
            blocks[run >> 1, m, run & 1] = gather(table, (m, (run * SINGLES, table.shape[1] - 1)))


@helper
def squared_beams(vectors: Array, n: int, block: Array) -> tuple[Any, Any, Any, Any]:
    """Return |cᴴa|² for row `n` of `vectors` (r, 2M) and both runs of a `block`; then for their conjugates.

    Two runs make eight real sums, which is as many as the processor can add to at once.
    """
    sensors = len(block) // 2
    cosines = sines = next_cosines = next_sines = np.complex64(0)
    for m in range(sensors):
        entry = complex(vectors[n, m], vectors[n, sensors + m])
        cosines, next_cosines = cosines + entry * block[m, 0], next_cosines + entry * block[m, 1]
        sines, next_sines = sines + entry * block[sensors + m, 0], next_sines + entry * block[sensors + m, 1]
    return (
        _squared(cosines.real + sines.imag, cosines.imag - sines.real),
        _squared(next_cosines.real + next_sines.imag, next_cosines.imag - next_sines.real),
        _squared(cosines.real - sines.imag, cosines.imag + sines.real),
        _squared(next_cosines.real - next_sines.imag, next_cosines.imag + next_sines.real),
    )


@helper
def _squared(real: Any, imag: Any) -> Any:
    return real * real + imag * imag


@filler
def _add_powers(
    parts: Array,
    ends: Array,
    packed: int,
    table: Array,
    rows: Array,
    first_bin: int,
    first: int,
    blocks: Array,
    powers: Array,
) -> None:
    short_loops()
    unaliased()
    last, blocks = first + table.shape[2] - 1, as_lanes(blocks)
    for f in range(first_bin, first_bin + len(rows)):
        fill_blocks(table[rows[f - first_bin]], blocks)
        for block in range(len(blocks)):
            for group in range(len(powers)):
                a = b = c = d = 0.0
                for n in range(ends[group], ends[group + 1]):
                    beams = squared_beams(parts[f], n, blocks[block])
                    a, b, c, d = a + beams[0], b + beams[1], c + beams[2], d + beams[3]
                if group == packed:  # the cross terms of the two parts change sign with the side
                    a, b = c, d = 0.5 * (a + c), 0.5 * (b + d)
                for k in range(2 * powers.shape[2]):
                    run = first + (2 * block + k % 2) * SINGLES, last
                    scatter(powers, (group, f, k // 2, run), (a, b, c, d)[k])
