"""The driver `audio`: microphone arrays, and hydrophones on audio interfaces."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...core import Block, DeviceError, Gap, Profile, Source, StreamInfo, channel_health
from .audio_clock import with_losses
from .base import DeviceTable, clipped
from .portaudio import AudioDevice, PortAudio

_KEYS = (
    "match",
    "host_api",
    "channels",
    "sample_rate",
    "sample_format",
    "latency",
    "silent_channels",
    "usb_ids",
)
_FORMATS = {"int16": "int16", "int24": "int32", "int32": "int32", "float32": "float32"}
_FLOAT_APIS = ("JACK", "Core Audio")
_BEST_APIS = ("JACK", "ALSA", "Core Audio", "ASIO", "WASAPI", "WDM-KS")
_MIXERS = ("default", "pulse", "pipewire", "sysdefault")
_SHORTEST_BLOCK_S = 0.01
_ORDER_CHECK_S = 0.25
_BEYOND_END_S = 1.0


@dataclass(frozen=True)
class AudioSettings:
    """The ``[device]`` table of an audio profile. What is empty or 0 is left to the device."""

    match: str
    host_api: str
    channels: int
    sample_rate: float
    sample_format: str
    latency_s: float
    silent_channels: tuple[int, ...]
    usb_ids: tuple[str, ...]

    @classmethod
    def of(cls, profile: Profile) -> "AudioSettings":
        table = DeviceTable(profile, _KEYS)
        needed = max(profile.channels) + 1
        channels = table.whole("channels", needed, needed, 4096)
        return cls(
            table.text("match"),
            table.text("host_api", ""),
            channels,
            table.number("sample_rate", 0, 1, 1e7),
            table.text("sample_format", "", tuple(_FORMATS)),
            table.number("latency", 0.1, 0.001, 2),
            table.channel_list("silent_channels", channels),
            table.usb_ids("usb_ids"),
        )

    def names(self, device: AudioDevice) -> bool:
        return self.match.lower() in device.name.lower() and self.host_api.lower() in device.host_api.lower()


def choose_device(settings: AudioSettings, devices: Sequence[AudioDevice]) -> AudioDevice:
    """Return the one device that the settings mean, or raise `DeviceError`."""
    named = [device for device in devices if settings.names(device)]
    if not named:
        under = f" under the host API '{settings.host_api}'" if settings.host_api else ""
        raise DeviceError(
            f"no audio device{under} has '{settings.match}' in its name: plug it in, close any program "
            "that holds it, and see 'gridless devices'"
        )
    usable = [device for device in named if device.inputs >= settings.channels]
    if not usable:
        raise DeviceError(too_few_inputs(max(named, key=lambda device: device.inputs), settings))

    def rank(device: AudioDevice) -> tuple[bool, int, bool]:
        api = next(
            (index for index, name in enumerate(_BEST_APIS) if name in device.host_api), len(_BEST_APIS)
        )
        return device.name.lower() != settings.match.lower(), api, "(hw:" not in device.name

    best, *others = sorted(usable, key=rank)
    if others and rank(others[0]) == rank(best) and others[0].host_api == best.host_api:
        raise DeviceError(
            f"both {best} and {others[0]} match '{settings.match}': give more of the name in the profile"
        )
    return best


def too_few_inputs(device: AudioDevice, settings: AudioSettings) -> str:
    if not device.inputs:
        return f"{device} is there but offers no input: close the program or sound server that holds it"
    return (
        f"{device} has {device.inputs} input channel(s) and the profile needs {settings.channels}: install "
        f"the device's raw {settings.channels}-channel firmware, or choose its multichannel mode"
    )


def _dtype(settings: AudioSettings, device: AudioDevice) -> str:
    """Return a type that holds the samples exactly. PortAudio does not say which is the native one."""
    if any(name in device.host_api for name in _FLOAT_APIS):
        return "float32"  # These carry nothing else, so any integer would be a rounding.
    return _FORMATS[settings.sample_format or ("float32" if "WASAPI" in device.host_api else "int32")]


class AudioSource(Source):
    """An audio input, with every channel of the stream and none of them changed."""

    def __init__(self, profile: Profile) -> None:
        self.profile, self.settings = profile, AudioSettings.of(profile)
        self._open()

    def _open(self) -> None:
        settings = self.settings
        self._library, self._used = PortAudio(), False
        try:
            device = choose_device(settings, self._library.devices)
            rate, dtype = settings.sample_rate or device.sample_rate, _dtype(settings, device)
            self._library.open(device, settings.channels, rate, dtype, settings.latency_s)
        except BaseException:
            self.close()
            raise
        self.name, self._periodic = str(device), "JACK" in device.host_api
        self.info = StreamInfo(rate, settings.channels, np.dtype(dtype))
        if device.name in _MIXERS:
            self.warnings = (
                f"{device} may resample and reorder channels without a word: name the hardware device "
                "instead, or confirm the order with 'gridless check --tap'",
            )

    def blocks(self, start: int = 0, end: int | None = None) -> Iterator[Block]:
        if self._used:
            self.close()
            self._open()
        self._used = True
        return clipped(self._order_checked(self._stream(end)), start, end)

    def _stream(self, end: int | None) -> Iterator[Block]:
        info = self.info
        # A late callback can only be told from a loss by those after it.
        chunks = self._library.chunks(None if end is None else end + round(_BEYOND_END_S * info.sample_rate))
        pieces: list[bytes] = []
        start = position = expected = 0
        why: str | None = None

        def block() -> Block:
            nonlocal expected, why
            samples = np.frombuffer(b"".join(pieces), info.dtype).reshape(-1, info.channels)
            gap = None if why is None else Gap(expected, start - expected, why)
            expected, why = start + len(samples), None
            pieces.clear()
            return Block(samples, start, gap)

        try:
            for chunk, lost, reason in with_losses(chunks, info.sample_rate, self._periodic):
                if reason or not chunk.data:
                    if pieces:
                        yield block()
                    why = why or reason or "the computer fell behind"
                position += lost
                if chunk.data:
                    start = start if pieces else position
                    pieces.append(chunk.data)
                position += chunk.frames
                if pieces and position - start >= _SHORTEST_BLOCK_S * info.sample_rate:
                    yield block()
        except DeviceError:
            if pieces:
                yield block()
            raise
        if pieces:
            yield block()

    def _order_checked(self, blocks: Iterator[Block]) -> Iterator[Block]:
        """Some boards start with their channels rotated. Where the silent ones have gone shows it."""
        silent, channels = set(self.settings.silent_channels), self.settings.channels
        first: list[Block] = []
        for block in blocks if silent else ():
            first.append(block)
            if block.end >= _ORDER_CHECK_S * self.info.sample_rate:
                break
        dead = set(channel_health(np.concatenate([b.samples for b in first])).dead) if first else silent
        if dead != silent and any(
            dead == {(m + turn) % channels for m in silent} for turn in range(channels)
        ):
            raise DeviceError(
                f"{self.name} started with its channels rotated ({sorted(dead)} are silent, in place of "
                f"{sorted(silent)}), which would turn every bearing: start again"
            )
        yield from first
        yield from blocks

    def close(self) -> None:
        self._library.close()
