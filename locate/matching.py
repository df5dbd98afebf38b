"""From tables of bearings to the table of positions: which rows are of one source, and where that is."""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..core import InputError
from ..core.aliases import Array
from ..core.angles import wrapped
from .bearing_tables import Bearings, TableSource, read_bearings
from .compasses import compass_errors, with_compasses
from .crossing import USUAL_ERROR, triangulate
from .fixes import Fix, trusted
from .ground import Ground
from .positions import Positions
from .sightings import (
    RADIO_HZ,
    bunches,
    by_frequency,
    coinciding,
    is_drifting,
    merged,
    same_frequency,
    split_by,
    typical,
)
from .table import Finding, checked_confidence

_SLOWEST_M_S = 230.0  # of sound that has come by way of the upper air
_MOST_STOPS, _MOST_CANDIDATES, _FEWEST_STOPS = 80, 8, 5
_LEARNT_FROM, _MOST_SHAPE = 24, 12.0  # events; and the firmest prior of their error
_ECHO_DB = 6.0
_SWERVE = math.radians(6)  # a track that strays slowly by more than this is of no one place
_GPS_M = 4.0  # the 95 % radius of a receiver's error, which changes too slowly to average out


def cross_bearings(
    tables: TableSource | Sequence[TableSource],
    *,
    min_confidence: float | None = None,
    position: tuple[float, float] | None = None,
    utm_zone: str | None = None,
    check: Callable[[Ground], object] = lambda ground: None,
    progress: Callable[[float], None] = lambda share: None,
) -> Positions:
    """Return the table that `gridless locate` gives for tables of bearings, with an array for each column.

    A table is a path, or a dict of columns such as `find_bearings` returns, in which one value may stand for
    a whole column. The other arguments are those of `locate_source`.
    """
    sources = [tables] if isinstance(tables, str | os.PathLike | Mapping) else list(tables)
    if not sources:
        raise InputError("there is no table of bearings: give at least one")
    least, bearings = checked_confidence(min_confidence), read_bearings(sources)
    rows = bearings.rows
    if not np.ptp(rows["position_m"][:, :2], axis=0).any():
        raise InputError(
            "all the bearings are from one place: add another station's table, or move the array"
        )
    ground = bearings.ground.anchored(rows["position_m"], position, 0.0, utm_zone)
    check(ground)
    matcher = _Matcher(bearings, least, progress)
    findings = [*matcher.events(), *_with_echoes_marked(list(matcher.along_routes()))]
    findings += sorted(matcher.between_stations(), key=lambda each: np.nan_to_num(each.time_s))
    places, names = [], []
    for own in split_by(np.arange(len(rows)), rows["station"]):
        station = rows["station"][own[0]]
        has_route = bearings.is_moving[station] or bearings.is_adrift[station]
        shown = own[:: len(own) // 2000 + 1] if has_route else own[:1]
        places.append(rows["position_m"][shown])
        names += [""] * len(shown) if has_route else [bearings.station_names[station]]
    return Positions(findings, ground, np.vstack(places), names)


class _Matcher:
    """Hands each row to one source at most."""

    def __init__(self, bearings: Bearings, least: float, progress: Callable[[float], None]) -> None:
        self._bearings, self._rows, self._least, self._progress = bearings, bearings.rows, least, progress
        self._is_free = self._rows["event"] < 0
        self._is_driven = bearings.is_moving[self._rows["station"]]
        self._error, self._done, self._longest_s = USUAL_ERROR, 0, self._rows["duration_s"].max()
        self._compasses = np.zeros((0, 0))  # the covariance of their errors
        self._spans: dict[int, tuple[float, float, float]] = {}

    def _advance(self, rows: int) -> None:
        self._done += rows
        self._progress(min(self._done / len(self._rows), 1.0))

    def _finding(self, indices: Array, fixes: list[Fix], groups: Sequence[Array], event: str = "") -> Finding:
        rows, fixes, rays = self._rows[indices], trusted(fixes, self._least), []
        for group, agreeing in zip(groups, fixes[0].agreeing) if fixes[0].is_placed else ():
            for row in group[agreeing[: len(group)]]:
                seen = math.atan2(*(fixes[0].position_m - row["position_m"])[:2])
                sides = np.array([row["bearing"], row["mirror"]])
                rays.append([*row["position_m"][:2], sides[np.nanargmin(np.abs(wrapped(sides - seen)))]])
        if self._compasses.any():
            fixes = [
                with_compasses(f, _agreeing(groups, f), self._compasses) if f.is_placed and f.used else f
                for f in fixes
            ]
        time_s, hertz, utc = (typical(rows[name]) for name in ("time_s", "frequency_hz", "utc"))
        if math.isnan(time_s):
            time_s = utc - self._rows["clock_s"][0]
        return Finding(time_s, fixes, hertz, utc, event, rays=np.reshape(rays, (-1, 3)))

    def _stops(self, indices: Array) -> list[Array]:
        """Group a moving array's rows by their place, and keep places spread evenly along its route."""
        stops = []
        for own in split_by(indices, self._rows["station"][indices]):
            steps_m = np.linalg.norm(np.diff(self._rows["position_m"][own, :2], axis=0), axis=1)
            is_new = np.append(True, (steps_m > 0) | (np.diff(self._rows["clock_s"][own]) > 0))
            groups, way_m = (
                np.split(own, np.flatnonzero(is_new)[1:]),
                np.append(0, np.cumsum(steps_m))[is_new],
            )
            legs = np.floor(way_m / (way_m[-1] or 1) * (_MOST_STOPS - 1))
            stops += [groups[n][:_MOST_CANDIDATES] for n in np.unique(legs, return_index=True)[1]]
        return stops

    def _candidates(self, indices: Array) -> tuple[list[Array], Array]:
        """Return a standing station's bunches of rows, and one row for each, weighted by its share."""
        found = [indices] if len(indices) == 1 else bunches(self._rows, indices)[:_MOST_CANDIDATES]
        group = np.concatenate([merged(self._rows[bunch]) for bunch in found])
        group["confidence"] *= np.array([*map(len, found)]) / len(found[0])
        return found, group

    def _groups(self, indices: Array) -> list[Array]:
        driven, standing = indices[self._is_driven[indices]], indices[~self._is_driven[indices]]
        groups = [self._rows[stop] for stop in self._stops(driven)]
        return groups + [
            self._candidates(own)[1] for own in split_by(standing, self._rows["station"][standing])
        ]

    def _learn(self, sounds: Sequence[Array]) -> None:
        """Take out any errors of compasses that the rows of these sounds show, and learn what is left."""
        rows, is_moving = self._rows, self._bearings.is_moving
        sounds = [each for each in sounds if len(np.unique(rows["station"][each])) > 2]
        firsts = [rows[each[np.unique(rows["station"][each], return_index=True)[1]]] for each in sounds]
        errors, self._compasses = compass_errors(firsts, is_moving, self._bearings.is_adrift)
        for name in ("bearing", "mirror"):
            rows[name] -= errors[rows["station"]]
        sample = [self._groups(each) for each in sounds[:: max(len(sounds) // _LEARNT_FROM, 1)]]
        for _ in range(3 if len(sample) > 4 else 0):
            fixes = [triangulate(groups, is_moving, self._error)[0] for groups in sample]
            if fixes := [fix for fix in fixes if fix.is_placed and fix.used > 2]:
                shape = min(USUAL_ERROR[1] + sum(fix.used - 2 for fix in fixes) / 3, _MOST_SHAPE)
                self._error = float(np.mean([fix.error for fix in fixes])), shape

    def events(self) -> Iterator[Finding]:
        """Place each named event. Where there are many, their error is learnt from some of them first."""
        (named,) = np.nonzero(self._rows["event"] >= 0)
        events, is_moving = split_by(named, self._rows["event"][named]), self._bearings.is_moving
        self._learn(events)
        for indices in events:
            groups, name = self._groups(indices), self._bearings.event_names[self._rows["event"][indices[0]]]
            yield self._finding(indices, triangulate(groups, is_moving, self._error), groups, name)
            self._advance(len(indices))

    def along_routes(self) -> Iterator[tuple[Finding, Array]]:
        """Place the still sources that moving arrays have heard, one after another, each with its rows."""
        rows = self._rows
        for heard in by_frequency(rows, np.flatnonzero(self._is_free & self._is_driven)):
            (pool,) = np.nonzero(self._is_free & same_frequency(rows, rows[heard]))
            while len(self._stops(pool[self._is_driven[pool]])) >= _FEWEST_STOPS:
                fixes = triangulate(groups := self._groups(pool), self._bearings.is_moving)
                if len(fixes) > 1 and not np.any(fixes[0].agreeing & fixes[1].agreeing):
                    # Two sources, and not two places for one.
                    others = [g[~taken[: len(g)]] for g, taken in zip(groups, fixes[1].agreeing)]
                    groups = [group for group in others if len(group)] or groups
                    fixes = triangulate(groups, self._bearings.is_moving)
                own = self._pointing(pool, groups, fixes[0])
                if fixes[0].used < _FEWEST_STOPS or not len(own):
                    break
                fixes = [self._doubted(fix, own, pool, groups) for fix in fixes]
                yield self._finding(own, fixes, groups), rows[own]
                self._is_free[own], pool = False, np.setdiff1d(pool, own)
            self._advance(len(heard))

    def _misses(self, rows: Array, fix: Fix) -> Array:
        seen = np.arctan2(*(fix.position_m - rows["position_m"])[:, :2].T)
        misses, mirrored = wrapped(rows["bearing"] - seen), wrapped(rows["mirror"] - seen)
        return np.where(np.abs(mirrored) < np.abs(misses), mirrored, misses)

    def _pointing(self, pool: Array, groups: list[Array], fix: Fix) -> Array:
        """Return all the rows that agree with a fix, which saw only some of them."""
        if not fix.used:
            return pool[:0]
        agreeing, rows = _agreeing(groups, fix), self._rows[pool]
        if not fix.is_placed:
            way = np.exp(1j * agreeing["bearing"]).sum()
            fix = replace(fix, position_m=np.array([way.imag, way.real, 0]) * 1e12)
        misses = self._misses(agreeing, fix)
        reach = 4 * np.hypot(misses.std(), np.maximum(rows["std"], 1e-3))
        return pool[np.abs(self._misses(rows, fix) - np.median(misses)) < reach]

    def _doubted(self, fix: Fix, own: Array, pool: Array, groups: list[Array]) -> Fix:
        """Allow for the rows of a route not being independent."""
        if not fix.is_placed:
            return fix
        # Errors that last from row to row average out more slowly. An echo's always last somewhat, though
        # the fit has taken most of that into the position.
        misses = self._misses(_agreeing(groups, fix), fix)
        lasting = np.clip(1 - np.mean(np.diff(misses) ** 2) / (2 * misses.var() + 1e-12), 0.3, 0.9)
        # A short stretch of any track points at some place. A source's track does so throughout.
        tracks, counts = np.unique(self._rows["track"][own], return_counts=True)
        pooled = self._rows[pool]
        windows = [len(np.unique(pooled["position_m"][pooled["track"] == n, :2], axis=0)) for n in tracks]
        share = counts @ np.minimum(counts / windows, 1) / counts.sum()
        by_chance = np.ptp(self._misses(self._rows[own], fix)) / (2 * np.pi)
        support = np.clip((share - by_chance) / 0.4, 0, 1) ** 2
        support /= 1 + (lasting * misses.std() / _SWERVE) ** 4
        ellipse_m2 = fix.ellipse_m2 * (1 + lasting) / (1 - lasting)
        ellipse_m2 += np.eye(2) * self._bearings.ground.is_geographic * _GPS_M**2
        return replace(fix, ellipse_m2=ellipse_m2, confidence=fix.confidence * support)

    def between_stations(self) -> Iterator[Finding]:
        """Follow each bunch of a standing station's rows to what the others heard at the same times."""
        rows, (free,) = self._rows, np.nonzero(self._is_free & ~self._is_driven)
        stations = split_by(free, rows["station"][free])
        is_adrift, failed = self._bearings.is_adrift[rows["station"]], set[int]()
        some = free[is_adrift[free]][:: int(is_adrift[free].sum()) // (2 * _LEARNT_FROM) + 1, None]
        sounds = (np.sort(np.concatenate([one, *self._company(one, stations)[0]])) for one in some)
        if len(some) and not np.any(rows["event"] >= 0):
            self._learn(list({each.tobytes(): each for each in sounds}.values()))
        waiting = sorted((bunch for own in stations for bunch in self._anchors(own)), key=len)
        while waiting and len(stations) > 1:
            anchor = waiting.pop()
            if not len(anchor := anchor[self._is_free[anchor]]):
                continue
            heard, is_contradicted = self._company(anchor, stations)
            if (key := hash(np.sort(np.concatenate([anchor, *heard])).tobytes())) in failed:
                continue
            found = [self._candidates(each) for each in [anchor, *heard]]
            if len(found) > 1 and len(anchor) > 1 and any(is_drifting(rows[each[0]]) for each, _ in found):
                waiting += np.array_split(anchor, 2)
                continue
            groups = [group for _, group in found]
            fixes = triangulate(groups, self._bearings.is_moving, self._error, is_contradicted)
            taken = [found[group][0][column] for group, column in np.argwhere(fixes[0].agreeing)]
            if len(fixes) > 1 and len(parts := self._by_company(anchor, taken)) > 1:
                waiting += parts
                continue
            own = np.concatenate(taken or [anchor])
            finding = self._finding(own, fixes, groups)
            if not finding.fixes[0].is_placed:
                # The rows stay, to speak against other crossings. Else the last two would always agree.
                failed.add(key)
                self._advance(len(anchor))
            elif any(fix.agreeing[0].any() for fix in finding.fixes):
                for fix in finding.fixes:
                    for group, column in np.argwhere(fix.agreeing)[: None if len(finding.fixes) == 1 else 1]:
                        self._is_free[found[group][0][column]] = False
                self._advance(len(own))
            else:
                continue  # the source's own rows will have their turn, with all their station's others
            yield finding

    def _anchors(self, own: Array) -> list[Array]:
        """Return a station's bunches. If it drifts, a bearing that comes back after a pause is another's."""
        found = bunches(self._rows, own)
        if not self._bearings.is_adrift[self._rows["station"][own[0]]]:
            return found
        pause_s = 2 * self._longest_s
        return [
            part
            for each in found
            for part in np.split(each, 1 + np.flatnonzero(np.diff(self._rows["clock_s"][each]) > pause_s))
        ]

    def _company(self, anchor: Array, stations: list[Array]) -> tuple[list[Array], bool]:
        """Return the free rows of each station that heard the `anchor`, and whether another speaks against.

        One does if its rows are all of other sources. Its silence does too, if just two rows meet by chance.
        """
        heard = [each for own in stations if len(each := self._heard_with(anchor, own))]
        free = [left for each in heard if len(left := each[self._is_free[each]])]
        if len(anchor) == len(heard) == 1 and len(stations) > 2:
            times_s = self._rows["clock_s"]
            rate_hz = len(times_s) / len(stations) / (times_s[-1] - times_s[0] or math.nan)
            if 2 * self._slack_s(anchor, heard[0]) * rate_hz > 1:
                return free, True
        return free, len(free) < len(heard)

    def _slack_s(self, first: Array, second: Array) -> float:
        """How far apart in time two stations may hear one sound. Infinite if they never listened together."""
        a, b = self._rows[first[0]], self._rows[second[0]]
        slack_s = (
            0.0
            if a["frequency_hz"] > RADIO_HZ
            else math.dist(a["position_m"][:2], b["position_m"][:2]) / _SLOWEST_M_S
        )
        (begin_a, end_a, step_a), (begin_b, end_b, step_b) = map(
            self._listening, (a["station"], b["station"])
        )
        if not max(begin_a, begin_b) <= min(end_a, end_b) + slack_s:
            return math.inf
        is_exact = a["duration_s"] or self._bearings.is_adrift[a["station"]]  # else windows may be staggered
        return slack_s + (0.0 if is_exact else min(step_a, step_b) / 2)

    def _listening(self, station: int) -> tuple[float, float, float]:
        """Return the first and last time of a station's rows, and the usual short step between them."""
        if station not in self._spans:
            times_s = np.unique(self._rows["clock_s"][self._rows["station"] == station])
            step_s = float(np.quantile(np.diff(times_s), 0.25)) if len(times_s) > 1 else 0.0
            self._spans[station] = times_s[0], times_s[-1], step_s
        return self._spans[station]

    def _heard_with(self, anchor: Array, own: Array) -> Array:
        """Return those of a station's rows that have the times and the frequency of the `anchor`."""
        rows = self._rows
        if rows["station"][own[0]] == rows["station"][anchor[0]]:
            return own[:0]
        if math.isfinite(slack_s := self._slack_s(anchor, own)):
            reach_s = slack_s + self._longest_s
            low, high = rows["clock_s"].searchsorted(
                rows["clock_s"][anchor[[0, -1]]] + [-reach_s, reach_s + 1e-6]
            )
            own = own[slice(*own.searchsorted([low, high]))]
            own = own[coinciding(rows[own], rows[anchor], slack_s)]
        return own[same_frequency(rows[own], rows[anchor])]

    def _by_company(self, anchor: Array, taken: list[Array]) -> list[Array]:
        """Sources that take turns may lie on one ray. Split its rows by what the others heard then."""
        is_with = np.ones(len(anchor), bool)
        for own in taken:
            if math.isfinite(slack_s := self._slack_s(anchor, own)):
                is_with &= coinciding(self._rows[anchor], self._rows[own], slack_s)
        return [anchor[~is_with], anchor[is_with]] if 0 < is_with.mean() < 0.8 else [anchor]


def _agreeing(groups: Sequence[Array], fix: Fix) -> Array:
    return np.concatenate([group[taken[: len(group)]] for group, taken in zip(groups, fix.agreeing)])


def _with_echoes_marked(found: list[tuple[Finding, Array]]) -> Iterator[Finding]:
    """A wall that reflects a transmitter is a still source too, but weaker, and never heard alone."""
    for finding, rows in found:
        for other, louder in found:
            if (
                finding.fixes[0].is_placed
                and other.fixes[0].is_placed
                and typical(louder["power_db"]) > typical(rows["power_db"]) + _ECHO_DB
                and abs(other.frequency_hz - finding.frequency_hz) < 1e-5 * finding.frequency_hz
                and coinciding(rows, louder, 0.0).mean() > 0.8
            ):
                note = "it may be an echo of a stronger source"
                doubted = [replace(fix, confidence=fix.confidence / 2, note=note) for fix in finding.fixes]
                finding = replace(finding, fixes=doubted)
                break
        yield finding
