"""The flags that `live` and `replay` share."""

import re

import click

from .flags import Command, force_flag


def _size(context: click.Context, parameter: click.Parameter, value: str | None) -> tuple[int, int] | None:
    if value is None:
        return None
    if not (sides := re.fullmatch(r"(\d{1,6})[xX×](\d{1,6})", value.strip())):
        raise click.BadParameter(f"'{value}' must be written like 1280x720")
    return int(sides[1]), int(sides[2])


def display_flags(command: Command) -> Command:
    """Add them. The command receives them under the names that `show_live` and `show_replay` take."""
    for flag in (
        force_flag,
        click.option("--size", metavar="WxH", callback=_size, help="The window's size in pixels."),
        click.option("--screenshot", metavar="PNG", help="Save the window's last picture."),
        click.option("--duration", "duration_s", type=float, metavar="S", help="Close after this much data."),
        click.option("--history", "history_s", type=float, metavar="S", help="Seconds in the waterfall."),
        click.option("--compare", metavar="NAME", help="Draw a second method's bearings too."),
    ):
        command = flag(command)
    return command
