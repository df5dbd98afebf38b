"""Work on the spare core really overlaps, and changes no result."""

import threading

import numpy as np
import pytest
from faulty_arrays import RATE, RING, hiss_from, late

from gridless.core import Block, Profile, SensorArray, StreamInfo, spare_core
from gridless.core.spare_core import alongside, in_halves, using_spare_core
from gridless.process import Pipeline, Settings


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(spare_core, "available_cores", lambda: 2)


def test_a_part_waits_to_be_asked_for_unless_a_core_is_spare():
    calls, began = [], threading.Event()
    result = alongside(calls.append, 1)
    assert not calls and result() is None and calls == [1]
    with using_spare_core():
        result = alongside(lambda: began.set() or 1 / 0)
        assert began.wait(60)
        with pytest.raises(ZeroDivisionError):
            result()


def test_a_part_that_is_still_queued_is_done_by_whoever_asks():
    release = threading.Event()
    with using_spare_core():
        blocking, queued = alongside(release.wait, 60), alongside(threading.current_thread)
        assert queued() is threading.current_thread()
        release.set()
        assert blocking()


@pytest.mark.parametrize("count", range(5))
def test_halves_cover_each_piece_once(count):
    done = []
    with using_spare_core():
        in_halves(done.extend, range(0, 3 * count, 3))
    assert sorted(done) == list(range(0, 3 * count, 3))


def test_rows_and_pictures_are_the_same_on_two_cores():
    rng = np.random.default_rng(0)
    samples = late(hiss_from(rng, RING, 70, seconds=2) + 0.7 * hiss_from(rng, RING, 200, seconds=2), [4], 3)

    def numbers():
        info, profile = StreamInfo(RATE, len(RING), samples.dtype), Profile("rig", SensorArray(RING))
        frames = Pipeline(info, profile, Settings(window_s=1.0), panorama=True).push(Block(samples, 0))
        return [
            [
                *f.estimate.bearings_deg,
                *f.estimate.std_deg,
                *f.estimate.confidence,
                *f.panorama.beam_db,
                f.fault,
            ]
            for f in frames
            if f.tracks
        ]

    with using_spare_core():
        on_two = numbers()
    assert on_two == numbers() and len(on_two) == 2
