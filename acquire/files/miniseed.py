"""Reading miniSEED 2 and 3, whose traces have names and their own times."""

import os
import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from ...core import InputError
from ...core.errors import listed
from .channels import natural_key, span_name
from .contents import Contents, check_channel_count, cut_short
from .raw import Stated
from .traces import Piece, Traces
from .variables import ArraySamples

_MOST_SAMPLES = 2**29
_SAME_RATE = 1e-3


def read_miniseed(paths: Sequence[Path], labels: Sequence[str], stated: Stated) -> tuple[Contents, bool]:
    """Return the traces that the sensors' `labels` name, in that order, and True; or all, and False."""
    warnings: list[str] = []
    name = span_name(paths)
    traces = _load(paths, stated, warnings)
    names = sorted(traces, key=natural_key)
    if stated.variable is not None:
        picked = (n for code in stated.variable.split(",") for n in _named(name, names, code, "--variable"))
        names = list(dict.fromkeys(picked))
    # Bare numbers may be location codes, or may only count the rows.
    is_matched = any(not label.isdigit() for label in labels) or any(
        _fits(a, b) for a in labels[:1] for b in names
    )
    if is_matched:
        names = [_only(name, _named(name, names, label, "the profile"), label) for label in labels]
        if len(set(names)) < len(names):
            raise InputError(f"two sensors of the profile name the same trace of {name}: correct their names")
    elif stated.variable is None or "," not in stated.variable:
        warnings.append(
            f"the traces are the channels in the order of their names ({listed(names, 5)}): to match them to "
            "sensors by name, give a table of positions with a column 'station'"
        )
    check_channel_count(paths[0], len(names))
    segments = [traces[trace] for trace in names]
    rates = [rate for pieces in segments for _, rate, _ in pieces]
    if max(rates) > min(rates) * (1 + _SAME_RATE):
        raise InputError(
            f"the traces of {name} have rates from {min(rates):g} to {max(rates):g} Hz: choose those of one "
            f"rate, as with --variable {names[0].rpartition('.')[2]}"
        )
    rate = min(rates, key=lambda rate: len(repr(rate)))  # the roundest
    start_ns = max(min(start for start, _, _ in pieces) for pieces in segments)
    samples = Traces(
        [
            [
                Piece(round((at - start_ns) * rate / 1e9, 4), ArraySamples(paths[0], data, 0), rate / own)
                for at, own, data in pieces
            ]
            for pieces in segments
        ]
    )
    if not samples.frames:
        raise InputError(f"the traces of {name} have no time in common: give those of one recording")
    start_utc = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(0, samples.origin / rate, start_ns // 1000)
    kind = f"miniSEED ({listed(names)})"
    return Contents(kind, samples, rate, None, start_utc, samples.gaps, warnings=warnings), is_matched


def _load(
    paths: Sequence[Path], stated: Stated, warnings: list[str]
) -> dict[str, list[tuple[int, float, Any]]]:
    """Return the start in ns, the rate and the samples of each segment, under names like GR.GRA1..BHZ."""
    import pymseed

    with pymseed.MS3TraceList() as found:
        count = 0
        for path in paths:
            try:
                # The headers alone show a broken end, which a list of traces passes over, and the size.
                with pymseed.MS3RecordReader(os.fspath(path)) as records:
                    for record in records:
                        count += record.samplecnt
            except pymseed.MiniSEEDError:
                warnings.append(cut_short(path, "a record is incomplete or damaged", stated.allow_truncated))
            if count > _MOST_SAMPLES:
                raise InputError(f"{path} brings the samples to over {_MOST_SAMPLES}: give a shorter time")
            try:
                found.add_file(path, unpack_data=True, skip_not_data=stated.allow_truncated)
            except pymseed.MiniSEEDError:
                raise InputError(f"the samples in {path} do not decode: copy it again") from None
        traces = {
            re.sub(r"_(\w?)_(\w?)_(\w?)$", r"_\1\2\3", trace.sourceid)
            .removeprefix("FDSN:")
            .replace("_", "."): [
                (segment.starttime, _true_rate(segment), segment.take_np_datasamples())
                for segment in trace
                if segment.sampletype in ("i", "f", "d") and segment.samprate > 0 and segment.numsamples
            ]
            for trace in found
        }
    if not any(traces.values()):
        raise InputError(f"{paths[0]} holds no samples: name a file of waveforms")
    return {name: segments for name, segments in traces.items() if segments}


def _true_rate(segment: Any) -> float:
    """Return the stated rate, or that of the records' own times where those drift from it."""
    steps = (segment.endtime - segment.starttime) * segment.samprate / 1e9
    return segment.samprate * (
        (segment.numsamples - 1) / steps if abs(steps - segment.numsamples + 1) > 0.1 else 1
    )


def _fits(label: str, trace: str) -> bool:
    """A label has any of a trace's codes, in order: GRA1, GR.GRA1, DLL.01 or BHZ."""
    codes = iter(trace.casefold().split("."))
    return all(code in codes for code in re.findall(r"[^\s._]+", label.casefold()))


def _named(file: str, traces: Sequence[str], label: str, where: str) -> list[str]:
    if found := [trace for trace in traces if _fits(label, trace)]:
        return found
    raise InputError(
        f"{file} has no trace of '{label}', only {listed(traces)}: correct or remove it in {where}"
    )


def _only(file: str, traces: Sequence[str], label: str) -> str:
    if len(traces) > 1:
        raise InputError(
            f"{file} has several traces of '{label}' ({listed(traces)}): choose a component, as with "
            f"--variable {traces[-1].rpartition('.')[2]}, or give the whole name in the profile"
        )
    return traces[0]
