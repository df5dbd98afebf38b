"""A response that was learnt from pilots, and how well it finds those that were left out."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ...core import wrap_deg
from ...core.aliases import Array
from ...core.angles import compass_angles
from ...core.responses import ResponseTable
from ...process.model.printing import aligned
from ..report.findings import NewProfile, PilotResult, verdict
from ..wording import hertz

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NEAR_DEG = 10.0


@dataclass(frozen=True, eq=False)
class ResponseCalibration(NewProfile):
    """The result of `calibrate_response`.

    Attributes
    ----------
    profile : the nominal one, with the learnt `table` as its response
    pilots : each one's `error_before_deg` with the nominal profile, and `error_after_deg` with a table that
        was learnt without it. That is NaN at the two ends of an arc, which no other pilots lie around.
    warnings : reasons to doubt the result, each with its remedy
    to_record : what to record before the result is used; empty if it can be used
    """

    table: ResponseTable
    pilots: tuple[PilotResult, ...]
    warnings: tuple[str, ...]
    to_record: str = ""

    @property
    def verdict(self) -> str:
        return verdict(self.to_record, self.warnings)

    @property
    def _errors_deg(self) -> Array:
        """Before and after, (2, n), for the pilots that could be left out."""
        both = np.array([(pilot.error_before_deg, pilot.error_after_deg) for pilot in self.pilots])
        return np.abs(both[np.isfinite(both[:, 1])]).T

    @property
    def error_before_deg(self) -> float:
        """The RMS error with the nominal profile."""
        return float(np.sqrt(np.mean(self._errors_deg[0] ** 2)))

    @property
    def error_after_deg(self) -> float:
        """The RMS error of pilots that were left out. It includes that of their stated bearings."""
        return float(np.sqrt(np.mean(self._errors_deg[1] ** 2)))

    def _headline(self) -> str:
        table, ring = self.table, self.table.ring
        band = " to ".join(
            dict.fromkeys(hertz(f if f > 1e6 else float(f"{f:.3g}")) for f in table.frequencies_hz[[0, -1]])
        )
        where = (
            "in all directions" if ring is None else f"all round, at an elevation of {ring.elevation_deg:zg}°"
        )
        if ring and not ring.is_closed:
            first_deg, last_deg = wrap_deg(ring.middle_deg + ring.half_width_deg * np.array([-1, 1]))
            where = f"only from {first_deg:z.0f}° clockwise to {last_deg:z.0f}°"
        return f"Response from {len(table.directions)} directions, at {band}. It holds {where}."

    def report(self) -> str:
        table = [("Pilot", "Bearing", "Error before", "Error left out")]
        for pilot in self.pilots:
            angles_deg = pilot.stated_deg, pilot.error_before_deg, pilot.error_after_deg
            stated, before, after = ("-" if np.isnan(angle) else f"{angle:z.1f}°" for angle in angles_deg)
            table.append((pilot.name, stated, before, after))
        lines = [self._headline(), "", aligned(table), ""]
        rows = zip(("Nominal profile", "Pilots left out"), self._errors_deg, strict=True)
        for name, errors_deg in rows:
            lines.append(
                f"{name}: median {np.median(errors_deg):.2f}°, RMS {np.sqrt(np.mean(errors_deg**2)):.2f}°, "
                f"{np.sum(errors_deg <= NEAR_DEG)} of {len(errors_deg)} within {NEAR_DEG:g}°."
            )
        lines.append("Leaving a pilot out doubles the gap around it, so new bearings usually fare better.")
        return "\n".join([*lines, f"Verdict: {self.verdict}"])

    def __repr__(self) -> str:
        return self.report()

    def plot(
        self, path: str | os.PathLike[str] | None = None, *, force: bool = False, ax: Any = None
    ) -> "Figure":
        """Draw each sensor's level and each pilot's error, over the bearing."""
        from ...process.output.bearing_time_plot import check_picture
        from ...process.output.figures import room_for_panels
        from ..report.plot import save_figure

        check_picture(path, force)
        figure = room_for_panels(ax, 12, 8.5)
        levels, errors = figure.subplots(2, sharex=True)
        bearings_deg = wrap_deg(compass_angles(self.table.directions)[0])
        levels_db = 10 * np.log10(np.mean(np.abs(self.table.values) ** 2, axis=0) + 1e-6)
        order, style = np.argsort(bearings_deg), "o-" if self.table.ring else "o"
        for channel, own_db in zip(self.profile.channels, levels_db):
            levels.plot(bearings_deg[order], own_db[order], style, markersize=4, label=f"channel {channel}")
        levels.set_ylabel("Level over the sensors' mean (dB)")
        if len(levels_db) <= 10:
            levels.legend(fontsize=8, ncols=5, frameon=False)
        stated_deg = wrap_deg([pilot.stated_deg for pilot in self.pilots])
        errors.plot(stated_deg, [p.error_before_deg for p in self.pilots], "x", color="grey", label="nominal")
        errors.plot(stated_deg, [p.error_after_deg for p in self.pilots], "o", label="left out")
        errors.set(xlabel="Bearing (°)", ylabel="Error (°)")
        errors.set_yscale("symlog", linthresh=1)
        errors.legend(fontsize=8, ncols=2, frameon=False)
        return save_figure(figure, self._headline(), self.verdict, self.warnings, path, force)
