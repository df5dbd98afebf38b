"""What is plugged in, which shipped profiles fit it, and what to do where it cannot be used."""

from collections.abc import Iterator
from dataclasses import dataclass

from ...core import DeviceError, Profile, load_profile, shipped_profiles
from .audio import AudioSettings, too_few_inputs
from .portaudio import AudioDevice, audio_devices
from .respeaker import respeakers
from .rtlsdr import load_library
from .usb_bus import FIRST_SERIAL, RTL_IDS, UsbDevice, coherent_serials, usb_devices

_PROCESSED_FIRMWARE = {"2752:001c": "uma-8"}


@dataclass(frozen=True)
class Finding:
    """One device, or one whole kind of device that cannot be listed. `remedy` is empty if all is well."""

    name: str
    details: tuple[str, ...] = ()
    profiles: tuple[str, ...] = ()
    remedy: str = ""


def take_inventory() -> dict[str, list[Finding]]:
    """Return the findings for audio and for USB. It looks at this computer only, never at a network."""
    profiles = [load_profile(name) for name in shipped_profiles()]
    arrays = {p.name: AudioSettings.of(p) for p in profiles if p.device.get("driver") == "audio"}
    inputs = None
    try:
        inputs = audio_devices()
        audio = list(_audio_findings(inputs, arrays))
    except DeviceError as error:
        audio = [Finding("cannot be listed", remedy=str(error))]
    try:
        bus = usb_devices()
        usb = [*_usb_arrays(bus, arrays, inputs), *_radios(bus, profiles)]
    except DeviceError as error:
        usb = [Finding("cannot be listed", remedy=str(error))]
    return {"Audio inputs": audio, "USB arrays and radios": usb}


def _audio_findings(devices: list[AudioDevice], arrays: dict[str, AudioSettings]) -> Iterator[Finding]:
    for device in devices:
        named = {name: settings for name, settings in arrays.items() if settings.names(device)}
        if device.inputs or named:
            unfit = [too_few_inputs(device, s) for s in named.values() if device.inputs < s.channels]
            details = (device.host_api, f"{device.inputs} input(s)", f"{device.sample_rate:g} Hz")
            yield Finding(device.name, details, tuple(named), unfit[0] if unfit else "")


def _usb_arrays(
    bus: list[UsbDevice], arrays: dict[str, AudioSettings], inputs: list[AudioDevice] | None
) -> Iterator[Finding]:
    for device in bus:
        for name, settings in arrays.items():
            if _PROCESSED_FIRMWARE.get(device.usb_id) == name:
                remedy = "its firmware gives processed sound, which has no bearings: install the raw firmware"
                yield Finding(str(device), (), (name,), remedy)
            elif device.usb_id in settings.usb_ids:
                yield _usb_array(device, name, settings, inputs)


def _usb_array(
    device: UsbDevice, name: str, settings: AudioSettings, inputs: list[AudioDevice] | None
) -> Finding:
    details, remedies = [], []
    channels = device.audio_inputs()
    if channels is not None:
        details.append(f"{channels} input(s)")
    if channels is not None and channels < settings.channels:
        remedies.append(
            f"its {channels}-channel firmware gives processed sound, which has no bearings: install the "
            f"{settings.channels}-channel firmware"
        )
    try:
        for board in respeakers([device], device.usb_id):
            details += [f"firmware {board.firmware()}"]
            details += [f"on-board angle {board.angle_deg()}°"]
    except DeviceError as error:
        remedies.append(f"{error} (recording does not need this)")
    if inputs is not None and not any(settings.names(one) for one in inputs):
        remedies.append(
            "it is plugged in but is not among the audio inputs: close the program that holds it, or load "
            "its audio firmware"
        )
    return Finding(str(device), tuple(details), (name,), remedies[0] if remedies else "")


def _radios(bus: list[UsbDevice], profiles: list[Profile]) -> Iterator[Finding]:
    receivers = [device for device in bus if device.usb_id in RTL_IDS]
    if not receivers:
        return
    details, fitting, remedy = [], [], ""
    try:
        serials = sorted(receiver.serial() for receiver in receivers)
        details.append(f"serial numbers {', '.join(serials)}")
        channels = max(4, sum(str(FIRST_SERIAL + m) in serials for m in range(len(serials))))
        radios = [p for p in profiles if p.device.get("driver") in ("heimdall", "kraken-usb")]
        fitting = [p.name for p in radios if len(p.array) == channels]
        coherent_serials(bus, channels)
        load_library()
    except DeviceError as error:
        remedy = str(error)
    yield Finding(f"{len(receivers)} RTL-SDR receiver(s)", tuple(details), tuple(fitting), remedy)
