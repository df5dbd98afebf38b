"""`gridless live`."""

from typing import TYPE_CHECKING, Any

import click

from ..device_flags import device_flags
from ..display_flags import display_flags
from ..flags import settings_flags

if TYPE_CHECKING:
    from ...core import Profile
    from ...process import Settings


@click.command("live")
@device_flags
@click.option("--record", metavar="OUT.h5", help="Record from the first sample.")
@settings_flags
@display_flags
def command(profile: "Profile", settings: "Settings", **display: Any) -> None:
    """Show bearings from a device as they arrive. Try --profile simulated; F1 lists the keys.

    If a method cannot keep up, the display skips windows. The recording never does.
    """
    from ...gui import show_live

    show_live(profile, settings, **display)
