"""Remakes `auto`'s classifier from simulated scenes: ``python -m training``. It is not installed."""
