"""Every name, parameter and flag of a release keeps working."""

import json
from pathlib import Path

import pytest
from public_api import breaks, public_api

RELEASES = sorted((Path(__file__).parents[1] / "data").glob("public-api-*.json"))


def test_nothing_that_was_released_is_gone():
    pytest.importorskip("PySide6.QtWidgets")
    now = public_api()
    assert RELEASES
    for release in RELEASES:
        released = json.loads(release.read_text())
        assert {"gridless.core.text.read_table", "gridless.acquire.files.open_recording"} < set(released)
        assert not list(breaks(released, now))


def test_each_kind_of_break_is_noticed():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", True], ["b", "POSITIONAL_OR_KEYWORD", False]
    released = {"f": [a, b]}
    assert not list(breaks(released, {"f": [a, b, ["c", "KEYWORD_ONLY", False]], "g": []}))
    for now in ({}, {"f": [a]}, {"f": [b, a]}, {"f": [a, b, ["c", "KEYWORD_ONLY", True]]}):
        assert list(breaks(released, now))
