"""`gridless demo`."""

import logging
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ..flags import force_flag

if TYPE_CHECKING:
    from ..demo_stages import Score

logger = logging.getLogger("gridless")


@click.command("demo")
@click.option("--headless", is_flag=True, help="Open no window.")
@click.option("--out", default="gridless-demo", show_default=True, metavar="DIR", help="Where the files go.")
@force_flag
def command(headless: bool, out: str, force: bool) -> None:
    """Simulate a badly built microphone array, record it, calibrate it and find bearings.

    Everything it makes is left in DIR, so that you can try the other commands on it.
    """
    from .. import demo_stages as stages

    folder = Path(out)
    stages.prepare(folder, force)
    _heading(1, "Simulate")
    nominal = stages.faulty_array(folder)
    _say(
        f"{len(nominal.array)} microphones on a {nominal.array.aperture_m:.2f} m line. Unknown "
        "to its owner, each "
        f"is off by up to {stages.ERRORS['position'] * 1e3:g} mm, {stages.ERRORS['gain_db']:g} dB and "
        f"{stages.ERRORS['delay_s'] * 1e6:g} µs."
    )
    _heading(2, "Record")
    pilots = stages.record(folder, nominal)
    _say(f"{stages.DURATION_S:g} s of three noises, then one pilot noise at each of {pilots} known bearings.")
    _heading(3, "Calibrate")
    calibrated, before_m, after_m = stages.calibrated_array(folder, nominal)
    _say(f"Position error: {before_m * 1e3:.2f} mm before, {_good(f'{after_m * 1e3:.2f} mm')} after (RMS).")
    _heading(4, "Find bearings")
    logger.info("    (The first run after installing also compiles the solvers.)")
    before, after = stages.find_bearings(folder, nominal, calibrated)
    _say(f"Bearing error before calibration: {_scored(before)}")
    _say(f"Bearing error after calibration:  {_good(_scored(after))}")

    click.echo(
        f"\nThe results are {folder / 'bearings.csv'}, bearings.png and calibrated.png. Try "
        "each step yourself:\n"
    )
    _say(f"cd {shlex.quote(out)}")
    _say("gridless calibrate pilots.csv --profile nominal.toml -o mine.toml")
    _say("gridless process recording.h5 --profile mine.toml --plot mine-bearings.png")
    _say("gridless replay recording.h5 --profile mine.toml")
    if headless:
        return
    from ... import gui

    if problem := gui.screen_problem():
        logger.info("\nNo window was opened: %s", problem)
    else:
        logger.info(
            "\nOpening the live display. Switch Calibration off to see what it does; close it to finish."
        )
        gui.show_live(calibrated)


def _heading(number: int, text: str) -> None:
    click.secho(f"{number}/4 {text}", bold=True)


def _say(text: str) -> None:
    click.echo(f"    {text}")


def _good(text: str) -> str:
    return click.style(text, fg="green", bold=True)


def _scored(score: "Score") -> str:
    missed = f", and {score.missed:.0%} of the sources missed" if score.missed >= 0.005 else ""
    false = f", with {score.false} false bearing(s)" if score.false else ""
    return f"{score.error_deg:.2f}° RMS{missed}{false}"
