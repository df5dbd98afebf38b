"""USB devices under umockdev, with the real libusb and librtlsdr, and the alignment on its own."""

import errno
import json
import struct
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import usb.backend
import usb.core
from audio_rig import COMMAND, alsa_file_device, line_profile, needs_portaudio, private_audio, read_all, saved
from hypothesis import given, settings
from hypothesis import strategies as st
from usb_rig import PERIOD, WITH_AUDIO, emulate, misalignment, receivers

from gridless.acquire.devices import alignment, rtlsdr
from gridless.acquire.devices.kraken_usb import KrakenUsbSettings
from gridless.acquire.devices.usb_bus import UsbDevice, coherent_serials
from gridless.core import DeviceError, InputError

RATE = 250_000
PHASES = [0.0, 1.0, 2.5, -2.0, -0.7]
RESPEAKER_V2 = {
    "id": "2886:0018",
    "audio_inputs": 1,
    "answers": {"0,128,1": "10", "21,192,8": struct.pack("<ii", 271, 0).hex()},
}
XVF3800 = {
    "id": "2886:001a",
    "audio_inputs": 6,
    "hesitates": True,
    "answers": {"48,128,4": "0002000a", "20,146,5": struct.pack("<BHH", 0, 300, 1).hex()},
}


def kraken(folder, **keys):
    device = {"driver": "kraken-usb", "centre_frequency": 433.92e6, "sample_rate": RATE}
    return saved(line_profile(5, **device | keys), folder)


def assert_aligned(samples):
    delays, phases_deg = misalignment(samples, PHASES)
    assert np.abs(delays).max() < 0.05 and np.abs(phases_deg).max() < 1
    assert np.ptp(20 * np.log10(samples.std(axis=0))) < 0.1


def test_five_receivers_are_aligned_and_recorded_until_one_is_unplugged(tmp_path):
    devices = receivers(tmp_path, np.random.default_rng(1), RATE, PHASES)
    devices[0]["dies_after"] = 30  # transfers after the noise is turned off
    devices[1]["pins"] = 0b110110  # Receiver 1000 has the bias tees of all channels but 2 on.
    command = "record", tmp_path / "a.h5", "--profile", kraken(tmp_path, bias_tee=[2])
    result, log = emulate(tmp_path, devices, *COMMAND, *command)
    assert result.returncode == 1 and "receiver 1003 has stopped" in result.stderr.splitlines()[-1]
    assert_aligned(read_all(tmp_path / "a.h5")[0][: 2**14])
    assert {entry["dithering"] for entry in log if "started" in entry} == {False}
    # the bias tee of channel 2, and the noise
    assert {entry["pins then"] for entry in log if entry.get("started") == "1000"} == {0b1001}
    assert [entry["pins"] for entry in log if "pins" in entry][-1] == 0


SESSION = """
import ctypes, itertools, json, sys
import numpy as np
from gridless.acquire import open_device
from gridless.core import load_profile

def after_gap(blocks):
    return itertools.dropwhile(lambda block: not block.gap, blocks)

def keep(name, blocks):
    first, second = itertools.islice(blocks, 2)
    np.save(f"{sys.argv[2]}/{name}", np.concatenate([first.samples, second.samples]))
    gaps[name] = first.gap and [first.gap.reason, first.gap.length, first.start]

gaps = {}
with open_device(load_profile(sys.argv[1])) as device:
    blocks = device.blocks()
    keep("first", blocks)
    device.realign()
    keep("slipped", after_gap(blocks))
    assert device.set_gain(30) == 29.7
    keep("louder", after_gap(blocks))
    device.retune(868e6)
    assert not list(blocks) and device.info.centre_frequency_hz == 868e6
    blocks = device.blocks()
    keep("retuned", blocks)
    ctypes.PyDLL(None).usleep(1_000_000)  # keeps the interpreter lock for longer than USB can queue
    keep("stalled", after_gap(blocks))
    print(json.dumps({"gaps": gaps, "warnings": device.warnings}))
"""


def test_they_are_aligned_again_on_demand_after_a_retune_and_after_a_stall(tmp_path):
    devices = receivers(tmp_path, np.random.default_rng(2), RATE, PHASES, tunings=2)
    devices[2]["slips"] = 321
    result, _ = emulate(tmp_path, devices, sys.executable, "-c", SESSION, kraken(tmp_path), tmp_path)
    assert result.returncode == 0, result.stderr
    for name in ("slipped", "louder", "retuned", "stalled"):
        assert_aligned(np.load(tmp_path / f"{name}.npy"))
    report = json.loads(result.stdout)
    assert report["gaps"]["louder"][0] == "gain changed to 29.7 dB"
    assert report["gaps"]["stalled"][0] == "USB samples lost" and report["gaps"]["stalled"][1] > RATE
    # The gap of a calibration is exact: the samples after it are where the clock says.
    antenna = np.fromfile(tmp_path / "antenna-0-0.u8", np.uint8).astype(float).view(complex)
    spectra = [np.fft.fft(np.load(tmp_path / f"{name}.npy")[:, 0], PERIOD) for name in ("first", "slipped")]
    places = np.abs(np.fft.ifft(np.fft.fft(antenna - antenna.mean()) * np.conj(spectra))).argmax(axis=1)
    assert (places[1] - places[0] - report["gaps"]["slipped"][2]) % PERIOD == 0
    assert "no longer aligned" in report["warnings"][0]


@needs_portaudio
def test_devices_lists_what_is_there_with_its_remedy(tmp_path, monkeypatch):
    private_audio(monkeypatch, tmp_path)
    radios = [{"id": "0bda:2838", "serial": str(1000 + m), "kernel_driver": m == 2} for m in range(5)]
    others = [{"id": "2752:001c"}, {"id": "045e:02c3"}, {"id": "1234:5678"}]
    result, _ = emulate(tmp_path, [RESPEAKER_V2, XVF3800, *others, *radios], *WITH_AUDIO, "devices")
    for line in (
        "1 input(s), firmware 16, on-board angle 271°\n    profile: respeaker-usb\n    problem: its 1-",
        "6 input(s), firmware 2.0.10, on-board angle 300°\n    profile: respeaker-xvf3800",
        "problem: it is plugged in but is not among the audio inputs",
        "profile: kinect-v1",
        "profile: uma-8\n    problem: its firmware gives processed sound",
        "1000, 1001, 1002, 1003, 1004\n    profile: kraken-circle, kraken-line, kraken-usb-circle",
        "blacklist dvb_usb_rtl28xxu",
    ):
        assert line in result.stdout
    assert "1234" not in result.stdout


@needs_portaudio
def test_check_shows_our_bearing_beside_a_respeakers_own(tmp_path, monkeypatch):
    private_audio(monkeypatch, tmp_path)
    # From the side of channel 2, which hears it first, and channel 4 last: 180 degrees.
    leads_s = np.array([0, 0, 0.032, 0, -0.032, 0]) / 343
    rng, frequencies_hz = np.random.default_rng(0), np.fft.rfftfreq(16000, 1 / 16000)
    spectra = np.fft.rfft(rng.standard_normal(16000))[:, None] * np.exp(
        2j * np.pi * np.outer(frequencies_hz, leads_s)
    )
    samples = 1000 * np.fft.irfft(spectra, axis=0) + 30 * rng.standard_normal((16000, 6))
    alsa_file_device(tmp_path, "mine", samples.astype(np.int16))
    flags = "--profile", "respeaker-usb", "--device", "match=mine", "--bearing", "--duration", "0.6"
    result, _ = emulate(tmp_path, [RESPEAKER_V2], *WITH_AUDIO, "check", *flags)
    assert result.stdout.endswith("on-board 271°\n"), result.stderr
    assert float(result.stdout.split("bearing")[1].split("°")[0]) == pytest.approx(180, abs=1)


class Forbidden(usb.backend.IBackend):
    """A bus with one receiver that this user may not open."""

    def enumerate_devices(self):
        return [0]

    def get_device_descriptor(self, _):
        return type("Descriptor", (), {"__getattr__": lambda *_: 1})()

    def open_device(self, _):
        raise usb.core.USBError("Access denied", -3, errno.EACCES)


def test_a_lack_of_permission_gives_the_udev_rule():
    with pytest.raises(DeviceError, match='ATTRS{idVendor}=="0bda", ATTRS{idProduct}=="2838"'):
        coherent_serials([UsbDevice(usb.core.find(backend=Forbidden()), "0bda:2838")], 5)


@pytest.mark.parametrize(
    "serials", [["00000001"] * 4, ["1000", "1001", "1003"], ["1000", "1001", "1002"] * 2]
)
def test_missing_or_repeated_serial_numbers_are_refused(serials):
    bus = [SimpleNamespace(usb_id="0bda:2832", serial=serial.__str__) for serial in serials]
    with pytest.raises(DeviceError, match="serial numbers 1000 to 1002"):
        coherent_serials(bus, 3)


@pytest.mark.parametrize(
    ("path", "message"), [("nowhere.so", "cannot load"), ("libm.so.6", "no rtlsdr_set_dith")]
)
def test_a_library_that_cannot_stop_dithering_is_refused(monkeypatch, path, message):
    monkeypatch.setenv("GRIDLESS_LIBRTLSDR", path)
    with pytest.raises(DeviceError, match=message):
        rtlsdr.load_library()


def test_a_rate_that_the_chip_lacks_is_refused():
    with pytest.raises(InputError, match="cannot sample at 500000"):
        KrakenUsbSettings.of(line_profile(5, centre_frequency=1e8, sample_rate=5e5))


@settings(max_examples=12)
@given(delay=st.floats(-20000, 20000), phase=st.floats(-np.pi, np.pi), gain=st.floats(0.3, 3))
def test_any_delay_phase_and_gain_is_measured(delay, phase, gain):
    rng, count = np.random.default_rng(0), 2**15
    noise = rng.standard_normal(8 * count).view(complex)
    other = np.fft.ifft(
        np.fft.fft(noise) * np.exp(1j * (phase - 2 * np.pi * np.fft.fftfreq(4 * count) * delay))
    )
    heard = np.stack([noise, other])[:, count : 2 * count] + 0.3 * rng.standard_normal((2, 2 * count)).view(
        complex
    )
    found = alignment.measure((heard * [[1], [gain]] + 0.5).astype("c8"))
    assert found.delays[1] == pytest.approx(delay, abs=0.02)
    assert found.gains[1] == pytest.approx(gain * np.exp(1j * phase), rel=0.017)


@pytest.mark.parametrize("kind", ["unrelated", "tone", "constant"])
def test_only_shared_wideband_noise_is_accepted(kind):
    noise = np.random.default_rng(0).standard_normal((2, 2**15)).view(complex)
    heard = {
        "unrelated": noise,
        "tone": 0.1 * noise + np.exp(0.3j * np.arange(2**14)),
        "constant": 0 * noise + 1,
    }
    with pytest.raises(alignment.NotAligned):
        alignment.measure(heard[kind].astype("c8"))


@given(fraction=st.floats(-0.5, 0.5), frequency=st.floats(-0.42, 0.42))
def test_the_corrector_restores_a_tone_across_blocks(fraction, frequency):
    times, gain = np.arange(-32, 320), 1.3 * np.exp(2j)
    heard = (gain * np.exp(2j * np.pi * frequency * (times - fraction)) + 0.1).astype("c8")
    correct = alignment.Corrector(fraction, gain, 0.1, heard[:32])
    restored = np.concatenate([correct(heard[32:96]), correct(heard[96:])])
    assert restored == pytest.approx(np.exp(2j * np.pi * frequency * (times[32:] - 16)), abs=2e-3)
