"""Whether a profile that the user opens can describe the array that is already in use."""

import numpy as np

from ...core import InputError, Profile

_SAME_PLACE = 0.1  # of the aperture: more than a calibration moves a sensor
_SAME_SPEED = 0.2  # more than any weather or water changes it


def difference(profile: Profile, present: Profile) -> str | None:
    """Say how it describes another array; None for the same one, calibrated or without some sensors."""
    array, known = profile.array, present.array
    if abs(array.speed / known.speed - 1) > _SAME_SPEED:
        return f"a wave speed of {array.speed:g} m/s, not {known.speed:g}"
    places = dict(zip(present.channels, known.positions))
    pairs = zip(profile.channels, array.positions)
    moves_m = np.array([position - places[channel] for channel, position in pairs if channel in places])
    if len(moves_m) > 1:
        farthest_m = np.linalg.norm(moves_m - moves_m.mean(axis=0), axis=1).max()
        if farthest_m <= _SAME_PLACE * min(array.aperture_m, known.aperture_m):
            return None
    if set(profile.channels) == set(present.channels):
        return "the sensors in other places"
    return f"{len(array)} sensors in other places and on other channels than the {len(known)} in use"


def check_fit(profile: Profile, present: Profile) -> None:
    """Refuse, for a device, the profile of an array with other channels: recordings would hold it."""
    if set(profile.channels) != set(present.channels) and (how := difference(profile, present)):
        raise InputError(
            f"profile '{profile.name}' does not fit this stream, since it has {how}: open this array's own "
            "profile, or start again with --profile"
        )
