"""The driver `audio`: microphone arrays, and hydrophones on audio interfaces."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...core import Block, DeviceError, Gap, Profile, Source, StreamInfo
from .audio_clock import with_losses
from .base import DeviceTable, clipped
from .channel_rotation import grouped_starts, rotation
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
_MIXING_APIS = ("MME", "Windows DirectSound")
_ROTATING_BOARDS = r"seeed-[48]mic-voicecard"
_SHORTEST_BLOCK_S = 0.01
_ORDER_CHECK_S = 0.25
_BEYOND_END_S = 1.5


@dataclass(frozen=True)
class AudioSettings:
    """The ``[device]`` table of an audio profile. What is empty or 0 is left to the device."""

    match: tuple[str, ...]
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
            table.texts("match"),
            table.text("host_api", ""),
            channels,
            table.number("sample_rate", 0, 1, 1e7),
            table.text("sample_format", "", tuple(_FORMATS)),
            table.number("latency", 0.1, 0.001, 2),
            table.channel_list("silent_channels", channels),
            table.usb_ids("usb_ids"),
        )

    def names(self, device: AudioDevice) -> bool:
        named = any(part.lower() in device.name.lower() for part in self.match)
        return named and self.host_api.lower() in device.host_api.lower()


def choose_device(settings: AudioSettings, devices: Sequence[AudioDevice]) -> AudioDevice:
    """Return the one device that the settings mean, or raise `DeviceError`."""
    named = [device for device in devices if settings.names(device)]
    wanted = " or ".join(f"'{part}'" for part in settings.match)
    if not named:
        under = f" under the host API '{settings.host_api}'" if settings.host_api else ""
        raise DeviceError(
            f"no audio device{under} has {wanted} in its name: plug it in, close any program "
            "that holds it, and see 'gridless devices'"
        )
    usable = [device for device in named if device.inputs >= settings.channels]
    if not usable:
        raise DeviceError(too_few_inputs(max(named, key=lambda device: device.inputs), settings))

    def rank(device: AudioDevice) -> tuple[bool, int, bool]:
        api = next(
            (index for index, name in enumerate(_BEST_APIS) if name in device.host_api), len(_BEST_APIS)
        )
        return device.name.lower() not in map(str.lower, settings.match), api, "(hw:" not in device.name

    best, *others = sorted(usable, key=rank)
    if others and rank(others[0]) == rank(best) and others[0].host_api == best.host_api:
        raise DeviceError(f"both {best} and {others[0]} match {wanted}: give more of the name in the profile")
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
        self.name, self._host_api = str(device), device.host_api
        self.info = StreamInfo(rate, settings.channels, np.dtype(dtype))
        if device.name in _MIXERS or device.host_api in _MIXING_APIS:
            self._warn(
                f"{device} may resample and reorder channels without a word: name the hardware device or a "
                "more direct host_api instead, or confirm the order with 'gridless check --tap'"
            )
        if re.search(_ROTATING_BOARDS, device.name) and not settings.silent_channels:
            self._warn_of_rotation("no spare channel shows it")

    def _warn(self, warning: str) -> None:
        self.warnings = tuple(dict.fromkeys((*self.warnings, warning)))

    def _warn_of_rotation(self, why_unseen: str) -> None:
        self._warn(
            f"{self.name} can rotate its channels at each start and each gap, which turns every bearing, "
            f"and {why_unseen}: begin each recording with a sound from a side that you know"
        )

    def blocks(self, start: int = 0, end: int | None = None) -> Iterator[Block]:
        if self._used:
            self.close()
            self._open()
        self._used = True
        stream = self._stream(end)
        return clipped(self._order_checked(stream) if self.settings.silent_channels else stream, start, end)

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

        losses = with_losses(
            chunks, info.sample_rate, periodic="JACK" in self._host_api, unflagged="WASAPI" in self._host_api
        )
        try:
            for chunk, lost, reason in losses:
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
        silent = self.settings.silent_channels
        for group, is_start in grouped_starts(blocks, round(_ORDER_CHECK_S * self.info.sample_rate)):
            turn = rotation(np.concatenate([block.samples for block in group]), silent) if is_start else 0
            if turn is None:
                self._warn_of_rotation(f"its spare channels {list(silent)} are not quiet enough to show it")
            elif turn:
                raise DeviceError(
                    f"{self.name} started with its channels rotated by {turn} places, which would turn "
                    "every bearing: start again"
                )
            yield from group

    def close(self) -> None:
        self._library.close()
