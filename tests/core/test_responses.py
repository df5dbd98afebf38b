"""Responses against closed forms, and their way through profiles and SOFA files."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from shaped_arrays import CARRIER_HZ, EARS, TETRAHEDRON, ambix, on_sphere, patch_array, patches, write_sofa

from gridless.core import InputError, Profile, SensorArray, load_profile, unit_vectors
from gridless.core.responses import ResponseTable, RigidSphere

BEARINGS, ELEVATIONS = st.floats(0, 360), st.floats(-90, 90)
RING_DEG = np.arange(0, 360, 10.0)


def misfit(found, expected):
    """The sine of the angle between steering vectors (..., M, K)."""
    lengths = np.linalg.norm(found, axis=-2) * np.linalg.norm(expected, axis=-2)
    return np.sqrt(np.abs(1 - (np.abs(np.vecdot(found, expected, axis=-2)) / lengths) ** 2)).max()


@given(st.integers(1, 7), BEARINGS, ELEVATIONS)
def test_ambix_is_scipys_harmonics(order, bearing_deg, elevation_deg):
    array = load_profile("ambix").for_stream((order + 1) ** 2 + 2).array
    found = array.steering(1000, bearing_deg, elevation_deg)
    np.testing.assert_allclose(found, ambix(order, [bearing_deg], elevation_deg), atol=1e-9)


@given(BEARINGS, ELEVATIONS)
def test_fuma_is_the_furse_malham_set(bearing_deg, elevation_deg):
    turns, up = np.exp(-1j * np.radians(bearing_deg) * np.arange(4)), np.sin(np.radians(elevation_deg))
    level = np.cos(np.radians(elevation_deg))
    pairs = {
        "XY": turns[1] * level,
        "ST": turns[1] * 2 * up * level,
        "UV": turns[2] * level**2,
        "LM": turns[1] * (135 / 256) ** 0.5 * level * (5 * up**2 - 1),
        "NO": turns[2] * (27 / 4) ** 0.5 * up * level**2,
        "PQ": turns[3] * level**3,
    }
    gains = {"W": 0.5**0.5, "Z": up, "R": 1.5 * up**2 - 0.5, "K": up * (5 * up**2 - 3) / 2}
    for (cosine, sine), value in pairs.items():
        gains |= {cosine: value.real, sine: value.imag}
    for letters in ("WXY", "WXYZ", "WXYZUV", "WXYUVPQ", "WXYZRSTUVKLMNOPQ"):
        found = load_profile("fuma").for_stream(len(letters)).array.steering(1, bearing_deg, elevation_deg)
        np.testing.assert_allclose(found[:, 0], [gains[letter] for letter in letters], atol=1e-9)


@given(st.floats(5, 24000), BEARINGS, ELEVATIONS)
def test_the_sphere_is_an_incident_and_a_scattered_wave(frequency_hz, bearing_deg, elevation_deg):
    found = SensorArray(TETRAHEDRON, pattern=RigidSphere()).steering(frequency_hz, bearing_deg, elevation_deg)
    expected = on_sphere(TETRAHEDRON, [frequency_hz], unit_vectors([bearing_deg], elevation_deg))[0]
    np.testing.assert_allclose(found, expected, atol=1e-4)


@given(BEARINGS)
def test_a_ring_is_interpolated(bearing_deg):
    np.testing.assert_allclose(
        patch_array().steering(CARRIER_HZ, bearing_deg), patches(bearing_deg), atol=1e-3
    )


@pytest.mark.parametrize("shape", ["ring", "sphere"])
def test_a_sofa_file_holds_between_its_directions_and_bins(tmp_path, rng, shape):
    index, is_ring = np.arange(300), shape == "ring"
    measured = (
        (RING_DEG, 0.0) if is_ring else (index * 137.508, np.degrees(np.arcsin((index + 0.5) / 150 - 1)))
    )
    array = load_profile(write_sofa(tmp_path / "ball.sofa", TETRAHEDRON, *measured, jitter=9)).array
    assert array.shape == ("planar" if is_ring else "volume") and np.allclose(array.positions, TETRAHEDRON)
    hertz = rng.uniform(200, 5000, 20)
    directions = unit_vectors(rng.uniform(0, 360, 31), np.linspace(-90, 90, 31) * (not is_ring))
    assert misfit(array.ideal_response(hertz, directions), on_sphere(TETRAHEDRON, hertz, directions)) < 0.02


VARIANTS = {
    "mirrored": {"SourcePosition": lambda places: places * [-1, 1, 1]},
    "ears placed the wrong way round": {"ReceiverPosition": lambda places: places[::-1]},
    "ears at the origin": {"ReceiverPosition": lambda places: 0 * places},
    "a head that turns": {
        "SourcePosition": [[0.0, 0.0, 2.0]],
        "ListenerView": unit_vectors(90 - RING_DEG),
    },
    "a delay kept apart": {
        "Data.IR": lambda pulses: np.stack([np.roll(pulses[:, 0], -7, axis=1), pulses[:, 1]], axis=1),
        "Data.Delay": [[7.0, 0.0]],
    },
}


@pytest.mark.parametrize("variant", [*VARIANTS, "spectra"])
def test_sofa_as_people_write_it(tmp_path, caplog, variant):
    replaced = VARIANTS.get(variant)
    if variant == "spectra":
        import h5py

        with h5py.File(write_sofa(tmp_path / "plain.sofa", EARS, RING_DEG)) as file:
            values = np.fft.rfft(np.roll(file["Data.IR"], -40, axis=2))[..., 1:]
        replaced = {
            "Data.IR": None,
            "Data.Real": values.real,
            "Data.Imag": values.imag,
            "N": 125.0 * np.arange(1, 65),
        }
    logging.getLogger("gridless").addHandler(caplog.handler)
    try:
        array = load_profile(write_sofa(tmp_path / "head.SOFA", EARS, RING_DEG, replaced=replaced)).array
    finally:
        logging.getLogger("gridless").removeHandler(caplog.handler)
    hertz, directions = np.array([430.0, 2100.0]), unit_vectors([33.0, 141.0, 262.0])
    assert misfit(array.ideal_response(hertz, directions), on_sphere(EARS, hertz, directions)) < 0.02
    assert ("left and right mirrored" in caplog.text) == (variant == "mirrored")


@pytest.mark.parametrize(
    ("replaced", "words"),
    [
        ({"Data.IR": None}, "neither Data.IR nor Data.Real"),
        ({"Data.IR": lambda pulses: pulses * np.nan}, "NaN"),
        ({"Data.IR": lambda pulses: pulses * (RING_DEG > 0)[:, None, None]}, "all zero"),
        ({"Data.IR": lambda pulses: pulses[:, :1]}, "two receivers or more"),
        ({"Data.SamplingRate": [0.0]}, "sampling rate is 0"),
        ({"ReceiverPosition": None}, "no ReceiverPosition"),
        ({"SourcePosition": [[0.0, 0.0, 2.0]]}, "1 distinct direction"),
        ({"SourcePosition": lambda places: places[:7]}, "damaged"),
        ({"SourcePosition": lambda places: places[:, [1, 0, 2]]}, "not level"),
    ],
)
def test_a_bad_sofa_file_is_refused(tmp_path, replaced, words):
    with pytest.raises(InputError, match=words):
        load_profile(write_sofa(tmp_path / "head.sofa", EARS, RING_DEG, replaced=replaced))


def test_a_profile_names_a_file_and_then_holds_it(tmp_path):
    sofa = write_sofa(tmp_path / "head.sofa", EARS, RING_DEG)
    text = (
        '[response]\nkind = "table"\nfile = "head.sofa"\n[[sensors]]\nchannel = 3\n[[sensors]]\nchannel = 2\n'
    )
    (tmp_path / "head.toml").write_text(text)
    profile = load_profile(tmp_path / "head.toml")
    sofa.unlink()
    again = Profile.from_toml(profile.to_toml())
    assert again.channels == (3, 2) and again.to_toml() == profile.to_toml()
    assert np.array_equal(again.array.steering(777, 12), profile.array.steering(777, 12))
    with pytest.raises(InputError, match="in another file"):  # a recording's profile opens no files
        Profile.from_toml(text)


def test_the_stored_sample_keeps_its_meaning():
    text = (Path(__file__).parents[1] / "data" / "profile-v3-response.toml").read_text("utf-8")
    profile = Profile.from_toml(text)
    assert profile.to_toml() == text
    np.testing.assert_allclose(profile.array.steering(CARRIER_HZ, [60, 240]), patches([60, 240]), atol=1e-3)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "needs a kind"),
        ('kind = "rigid_sphere"', "did you mean 'rigid-sphere'"),
        ('kind = "rigid-sphere"', "no sensors"),
        ('kind = "rigid-sphere"\n[[sensors]]\nposition = [0.1]\n[[sensors]]\nposition = [0.3]', "one sphere"),
        ('kind = "fuma"\norder = 4', "from 1 to 3"),
        ('kind = "ambix"' + "\n[[sensors]]" * 5, "not 5"),
        ('kind = "ambix"\norder = 2' + "\n[[sensors]]" * 4, "4 sensors are listed for 9"),
        ('kind = "ambix"' + "\n[[sensors]]\nposition = [1.0]" * 4, "leave out their positions"),
        ('kind = "table"', "needs its file"),
        ('kind = "table"\nvalues = "AAAA"', "damaged"),
    ],
)
def test_a_bad_response_is_refused(text, words):
    with pytest.raises(InputError, match=words):
        Profile.from_toml(f"[response]\n{text}")


@pytest.mark.parametrize(
    ("bearings_deg", "values", "words"),
    [
        ([0, 90, 180], np.ones((1, 2, 3)), "3 direction"),
        ([0, 60, 120, 180, 360], np.ones((1, 2, 5)), "twice"),
        ([0, 60, 120, 180, 240], np.ones((2, 5)), r"values \(F, M, K\)"),
    ],
)
def test_a_bad_table_is_refused(bearings_deg, values, words):
    with pytest.raises(InputError, match=words):
        ResponseTable([1.0], unit_vectors(bearings_deg), values)


def test_ambisonics_on_chosen_channels_keeps_them():
    chosen = replace(load_profile("ambix"), channels=(4, 5, 6, 7))
    assert chosen.for_stream(9).channels == Profile.from_toml(chosen.to_toml()).channels == (4, 5, 6, 7)
