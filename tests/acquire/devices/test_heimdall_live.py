"""The driver `heimdall`, against a server that runs on between clients as the real one does."""

import itertools
import signal
import subprocess
import time
from dataclasses import replace

import numpy as np
import pytest
from audio_rig import COMMAND, read_all, running, saved, wait_until
from heimdall_server import CENTRE_HZ, LENGTH, LiveServer, Server, frame

from gridless.acquire import Capture, Radio, open_device
from gridless.core import InputError, load_profile


def kraken(server, **keys):
    return replace(load_profile("kraken-circle"), device=server.device | keys)


def index_of(block):
    return int(block.samples[0, 0].real)


def test_two_recordings_in_a_row_are_whole_and_fresh_and_leave_the_server_alive(gridless, tmp_path):
    with LiveServer() as server:
        for name in ("a.h5", "b.h5"):
            server.idle(25)
            now = server.index_now()
            flags = "--profile", saved(kraken(server), tmp_path), "--duration", 0.5
            assert gridless("record", tmp_path / name, *flags).exit_code == 0
            samples, _, recording = read_all(tmp_path / name)
            first = samples[0, 0].real
            assert first >= now and not recording.gaps
            assert np.array_equal(samples[:, 0], np.repeat(first + np.arange(5), LENGTH))
    assert server.alive


def test_each_stream_of_an_open_device_starts_with_the_present():
    with LiveServer() as server, open_device(kraken(server)) as device:
        for _ in range(2):
            server.idle(25)
            now = server.index_now()
            blocks = list(device.blocks(0, 3 * LENGTH))
            assert len(blocks) == 3 and index_of(blocks[0]) >= now
    assert server.alive


def test_a_long_stall_of_the_reader_is_a_gap_of_its_whole_length():
    with LiveServer() as server, open_device(kraken(server)) as device:
        blocks = device.blocks()
        first = next(blocks)
        server.idle(600)
        after = next(block for block in blocks if block.gap)
    assert after.start == (index_of(after) - index_of(first)) * LENGTH > 599 * 48000


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("answered", [0, 8], ids=["opening", "recording"])
def test_a_signal_while_a_frame_is_awaited_leaves_the_server_alive(tmp_path, number, answered):
    def script():
        yield from map(frame, range(answered))
        process.send_signal(number)
        time.sleep(1)
        yield from map(frame, itertools.count(answered))

    with Server(script()) as server:
        command = [*COMMAND, "record", tmp_path / "a.h5", "--profile", saved(kraken(server), tmp_path)]
        with running(command, stderr=subprocess.PIPE) as process:
            assert "Traceback" not in process.communicate(timeout=120)[1]
    assert server.alive and len(server.requests) > answered


def test_the_gain_changes_within_a_recording_and_leaves_a_gap_that_says_so(tmp_path):
    with LiveServer() as server, Capture(radio := open_device(kraken(server))) as capture:
        capture.start_recording(tmp_path / "a.h5")
        capture.read()
        assert isinstance(radio, Radio) and radio.gain_db == 20.7
        assert radio.set_gain(np.float32(30)) == radio.gain_db == 29.7
        wait_until(lambda: capture.recording.gaps)
        assert capture.profile.device["gain_db"] == 30
    samples, clock, recording = read_all(tmp_path / "a.h5")
    assert [gap.reason for gap in recording.gaps] == ["gain changed to 29.7 dB"]
    assert np.array_equal(samples[:, 0] - samples[0, 0], clock // LENGTH)
    assert server.commands == [b"INIT", b"GAIN"] and server.tuning == {"gain": 297}


def test_a_released_radio_is_retuned_and_read_again():
    with LiveServer() as server, open_device(kraken(server)) as radio:
        with Capture(radio) as capture:
            capture.read()
            assert capture.release() is radio
        old = radio.blocks()
        next(old)
        with pytest.raises(InputError, match="from 24000000 to 1766000000"):
            radio.retune(868)
        assert radio.info.centre_frequency_hz == CENTRE_HZ and next(old)
        radio.retune(868e6)
        assert not list(old)
        assert radio.info.centre_frequency_hz == radio.profile.device["centre_frequency"] == 868e6
        assert next(radio.blocks()).start == 0 and server.tuning == {"centre_hz": 868e6}
    assert server.alive
