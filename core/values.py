"""Checking the kind of a value that a user gave."""

import math
from numbers import Real
from typing import Any


def is_number(value: Any) -> bool:
    """Whether `value` is a finite real number. True and False are not."""
    try:
        return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    except OverflowError:  # a whole number beyond the range of floats
        return False
