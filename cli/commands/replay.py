"""`gridless replay`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from ..display_flags import display_flags
from ..flags import settings_flags, span_flags
from ..inputs import input_flags

if TYPE_CHECKING:
    from ...process import Settings


@click.command("replay")
@input_flags
@settings_flags
@span_flags
@click.option("--speed", type=float, default=1.0, metavar="X", help="Times faster than it was recorded.")
@display_flags
def command(open_input: Callable[[], Any], settings: "Settings", **display: Any) -> None:
    """Show a recording on the live display. Several mono files are its channels, in the order given.

    It draws the bearings that 'gridless process' writes. F1 lists the keys.
    """
    from ...gui import show_replay

    show_replay(open_input, None, settings, **display)
