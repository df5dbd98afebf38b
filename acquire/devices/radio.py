"""What both KrakenSDR drivers know about the R820T tuner."""

from .base import DeviceTable

GAINS_TENTH_DB = (
    0, 9, 14, 27, 37, 77, 87, 125, 144, 157, 166, 197, 207, 229, 254,
    280, 297, 328, 338, 364, 372, 386, 402, 421, 434, 439, 445, 480, 496,
)  # fmt: skip
TUNING_HZ = (24e6, 1766e6)


def nearest_gain(table: DeviceTable, default_db: float | None = None) -> int:
    """Return the tuner's step nearest to ``gain_db``, in tenths of a dB."""
    gain_db = table.number("gain_db", default_db, 0, 50)
    return min(GAINS_TENTH_DB, key=lambda step: abs(step - 10 * gain_db))
