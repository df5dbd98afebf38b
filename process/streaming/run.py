"""Processing a whole recording, or a device until it stops."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...core import Block, Gap, InputError, Profile, Source, StreamInfo
from ...core.aliases import Array
from ...core.stream import sample_span
from ...core.workers import available_cores
from ..auto.refinement import CONFIDENT, DROWNED_WARNING
from ..signals.windowing import Window
from .frame import Frame
from .jobs import Jobs
from .pipeline import Pipeline
from .settings import Settings


def require_profile(source: Source) -> Profile:
    if isinstance(source, str | os.PathLike):
        raise InputError(
            f"'{source}' is only a name: pass what gridless.acquire.open_recording returns for it"
        )
    if not hasattr(source, "blocks"):
        raise InputError(
            f"a {type(source).__name__} is not a source: pass an open recording or device, or give samples "
            "to find_bearings"
        )
    if source.profile is None:
        raise InputError(f"{source.name} does not say where its sensors are: give --profile")
    return source.profile


def process_source(
    source: Source,
    settings: Settings | None = None,
    *,
    start_s: float | None = None,
    end_s: float | None = None,
    panorama: bool = False,
    jobs: int = 1,
) -> "Run":
    """Return the frames of a recording or a device, as an iterable that also has the `plan`.

    A long file's windows are shared among up to `jobs` processes, or with 0 one for each core. The frames are
    the same, but lack the methods' `evidence`. As with `multiprocessing`, a script that uses more than one
    needs ``if __name__ == "__main__":``.
    """
    if isinstance(jobs, bool) or not isinstance(jobs, int) or jobs < 0:
        raise InputError(f"jobs is {jobs!r}: give a number of processes, or 0 for one per core")
    return Run(source, settings, start_s, end_s, panorama, jobs or available_cores())


@contextmanager
def _read_again(
    reopen: Callable[[], Source], profile: Profile, *choices: Any
) -> Iterator[tuple[Pipeline, Iterator[Window]]]:
    with reopen() as source:
        source.profile = profile
        run = Run(source, *choices)
        yield run._pipeline, run._windows()


def _is_finite(samples: Array) -> bool:
    """A finite sum of squares is the quicker proof, unless it overflows."""
    if samples.dtype.kind == "i":
        return True
    values = samples.ravel("K")
    return bool(np.isfinite(np.vdot(values, values)) or np.isfinite(values).all())


class FiniteBlocks:
    """Turns the samples in which a sensor holds NaN or infinity into gaps.

    Attributes
    ----------
    warnings : names the first such sample, once there has been one
    """

    def __init__(self, profile: Profile, info: StreamInfo) -> None:
        self._channels, self._rate = list(profile.channels), info.sample_rate
        self._lost_from: int | None = None
        self.warnings: tuple[str, ...] = ()

    def pieces(self, block: Block) -> Iterator[Block]:
        if self._lost_from is None and _is_finite(block.samples):
            yield block
            return
        finite = np.isfinite(block.samples[:, self._channels])
        if not self.warnings and not finite.all():
            sample, sensor = np.argwhere(~finite)[0]
            self.warnings = (
                f"channel {self._channels[sensor]} holds NaN or infinity, first at "
                f"{(block.start + sample) / self._rate:.3f} s, and such samples are left out as gaps: if "
                "there are many, leave that channel out of the profile",
            )
        reached = (
            block.start - (block.gap.length if block.gap else 0)
            if self._lost_from is None
            else self._lost_from
        )
        edges = np.flatnonzero(np.diff(finite.all(axis=1), prepend=False, append=False))
        for first, last in edges.reshape(-1, 2).tolist():
            start = block.start + first
            is_own = not first and self._lost_from is None
            gap = block.gap if is_own else Gap(reached, start - reached, "NaN or infinity")
            yield Block(block.samples[first:last], start, gap)
            reached = block.start + last
        self._lost_from = reached if reached < block.end else None


class Run:
    """One pass over a source. Iterating yields its frames in bounded memory.

    Attributes
    ----------
    plan, profile, settings : what it is processed with
    span_s : the times of its start and its end; the end is None for a device
    """

    def __init__(
        self,
        source: Source,
        settings: Settings | None,
        start_s: float | None,
        end_s: float | None,
        panorama: bool,
        jobs: int = 1,
    ) -> None:
        self._source, self.profile = source, require_profile(source)
        if source.info.length == 0:
            raise InputError(f"{source.name} holds no samples: record it again")
        self._start, self._end = sample_span(source.info, start_s, end_s)
        info = replace(source.info, length=None if self._end is None else self._end - self._start)
        self._pipeline = Pipeline(info, self.profile, settings, panorama=panorama)
        self.plan, self.settings = self._pipeline.plan, settings or Settings()
        self.span_s = (
            self._start / info.sample_rate,
            None if self._end is None else self._end / info.sample_rate,
        )
        self._warnings = dict.fromkeys((*source.warnings, *self.plan.warnings))
        self._gaps, self._lost, self._is_empty = 0, 0, True
        self._has_confident_row = False
        self._finite = FiniteBlocks(self.profile, info)
        self._time_s, self._jobs = self.span_s[0], None
        if jobs > 1 and source.reopen and source.info.length and self._end and not self.plan.events:
            reading = partial(_read_again, source.reopen, self.profile, settings, start_s, end_s, panorama)
            self._jobs = Jobs(self._pipeline, reading, self._end, jobs)

    @property
    def done_s(self) -> float:
        """How much has been analysed. With several jobs, that is more than the frames so far show."""
        ahead = self._jobs.samples_ahead if self._jobs else 0
        return self._time_s - self.span_s[0] + ahead / self._source.info.sample_rate

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each distinct warning so far."""
        lost_s = self._lost / self._source.info.sample_rate
        gaps = f"{self._gaps} gap(s) lost {lost_s:.3g} s of the recording; no window spans one"
        return (
            *(text for text in self._warnings if text != DROWNED_WARNING or not self._has_confident_row),
            *self._finite.warnings,
            *([gaps] if self._gaps else []),
            *self._pipeline.advice,
        )

    @property
    def why_no_source(self) -> str:
        return self._pipeline.why_no_source

    def __iter__(self) -> Iterator[Frame]:
        count = 0
        for frame in self._frames():
            count, self._time_s = count + 1, frame.time_s
            self._warnings.update(dict.fromkeys(frame.warnings))
            self._has_confident_row |= bool(np.any(frame.estimate.confidence >= CONFIDENT))
            yield frame
        self._warnings.update(dict.fromkeys(self._source.warnings))  # a pipe or a device may have new ones
        if self._finite.warnings and (self._is_empty or not (count or self.plan.events)):
            raise InputError(f"no window is left of {self._source.name}: {self._finite.warnings[0]}")
        if self._is_empty and self._source.info.length is None:
            late = f" from {self.span_s[0]:g} s on" if self._start else ""
            raise InputError(f"{self._source.name} holds no samples{late}: check the program that feeds it")
        if not count and not self.plan.events:
            raise InputError(
                f"{self._source.name} has no stretch without gaps that fills half of a "
                f"{self.plan.window_s:.3g} s window: use a shorter --window"
            )

    def _frames(self) -> Iterator[Frame]:
        windows = self._windows()
        return self._jobs.frames(windows) if self._jobs else self._pipeline.frames(windows)

    def _windows(self) -> Iterator[Window]:
        blocks = self._source.blocks(self._start, self._end)
        for block in (piece for whole in blocks for piece in self._finite.pieces(whole)):
            self._is_empty = False
            if block.gap:
                self._gaps, self._lost = self._gaps + 1, self._lost + block.gap.length
            yield from self._pipeline.windows(block)
        yield from self._pipeline.windows(None)
