"""Arrays with a response in `auto`, the gridless methods, the beam, the simulator and recordings."""

import csv
from dataclasses import replace

import numpy as np
import pytest
import soundfile
from scenes import complex_noise
from shaped_arrays import (
    CARRIER_HZ,
    EARS,
    TETRAHEDRON,
    ambix,
    bursts,
    heard_on_sphere,
    on_sphere,
    patch_array,
    patches,
    score,
    write_sofa,
)

from gridless.acquire import open_device
from gridless.core import InputError, Profile, SensorArray, load_profile, unit_vectors, wrap_deg
from gridless.core.responses import RigidSphere
from gridless.process import cramer_rao_deg, estimate, find_bearings

GRIDLESS = ["irregular-root-music", "ap-gridless", "grid-free-cs"]
BALL = SensorArray(TETRAHEDRON, pattern=RigidSphere())
EQUATOR = 0.05 * unit_vectors(np.arange(6) * 60.0)


def rows_of(result):
    assert result.exit_code == 0, result.stderr
    return list(csv.DictReader(result.stdout.splitlines()))


def bearings_of(result):
    return [float(row["bearing_deg"]) for row in rows_of(result)]


def saved(path, samples):
    soundfile.write(path, samples, 16000, "FLOAT")
    return path


@pytest.mark.parametrize(("order", "bearing_deg", "elevation_deg"), [(1, 90, 0), (1, 315, 0), (3, 201, -33)])
def test_panned_ambisonics_has_silent_and_equal_channels_but_no_fault(
    gridless, tmp_path, rng, order, bearing_deg, elevation_deg
):
    samples = np.outer(bursts(rng), ambix(order, bearing_deg, elevation_deg).round(12))
    result = gridless("process", saved(tmp_path / "take.wav", samples), "--profile", "ambix")
    found = [(float(row["bearing_deg"]), float(row["elevation_deg"])) for row in rows_of(result)]
    np.testing.assert_allclose(found, [(bearing_deg, elevation_deg)] * 2, atol=0.1)
    assert "Warning" not in result.stderr


def test_diffuse_ambisonics_has_no_source(rng):
    index = np.arange(200)  # spread evenly: directions at random add up to a faint source
    gains = ambix(1, 137.508 * index, np.degrees(np.arcsin((index + 0.5) / 100 - 1)))
    assert not len(find_bearings(rng.standard_normal((24000, 200)) @ gains.T, 16000, "ambix")["bearing_deg"])


def test_an_amb_file_needs_no_profile_and_the_wrong_one_is_noticed(gridless, tmp_path, rng):
    samples = np.outer(bursts(rng), ambix(1, 70.0)[[0, 3, 1, 2]] * [0.5**0.5, 1, 1, 1])
    with soundfile.SoundFile(tmp_path / "take.amb", "w", 16000, 4, "PCM_16", format="WAVEX") as file:
        soundfile._snd.sf_command(file._file, 0x1200, soundfile._ffi.NULL, 0x41)  # libsndfile's B-format
        file.write(samples)
    assert bearings_of(gridless("process", tmp_path / "take.amb")) == pytest.approx([70, 70], abs=0.1)
    result = gridless("process", tmp_path / "take.amb", "--profile", "ambix")
    assert "try --profile fuma" in result.stderr
    assert max(float(row["confidence"]) for row in rows_of(result)) <= 0.5


def test_two_talkers_on_a_sphere(rng):
    samples = heard_on_sphere(rng, TETRAHEDRON, 40, 25) + heard_on_sphere(rng, TETRAHEDRON, 200, -10)
    found = find_bearings(samples, 16000, BALL)
    np.testing.assert_allclose(found["bearing_deg"], [40, 200] * 2, atol=1)
    np.testing.assert_allclose(found["elevation_deg"], [25, -10] * 2, atol=1)


@pytest.mark.parametrize("suffix", ["h5", "wav", "flac"])
def test_a_recording_carries_its_response(gridless, tmp_path, rng, suffix):
    sofa, kept = write_sofa(tmp_path / "head.sofa", EARS, np.arange(0, 360, 1.0)), tmp_path / f"kept.{suffix}"
    take = saved(tmp_path / "take.wav", heard_on_sphere(rng, EARS, 137.4))
    assert gridless("convert", take, kept, "--profile", sofa).exit_code == 0
    sofa.unlink()
    assert bearings_of(gridless("process", kept)) == pytest.approx([137.4] * 2, abs=1)


def test_ears_that_cannot_tell_front_from_back_say_so(tmp_path, rng):
    ears = 0.0875 * unit_vectors([-90.0, 90.0])
    sofa = write_sofa(tmp_path / "ball.sofa", ears, np.arange(0, 360, 10.0))
    found = find_bearings(heard_on_sphere(rng, ears, 40.0), 16000, sofa)
    both = np.sort([found["bearing_deg"], found["alias_deg"]], axis=0).T
    np.testing.assert_allclose(both, [[40, 140]] * 2, atol=2)
    assert found["confidence"].max() < 0.6


def test_an_arc_in_front_of_two_ears_is_a_line(tmp_path, rng):
    sofa = write_sofa(tmp_path / "head.sofa", EARS, np.arange(-90, 91, 10.0))
    assert find_bearings(heard_on_sphere(rng, EARS, -74), 16000, sofa)["bearing_deg"] == pytest.approx(
        [-74] * 2, abs=1
    )


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (
            "process --method esprit",
            "response of their own: use one of auto, ml, irregular-root-music",
        ),
        ("process --range 2", "for far sources"),
        ("process --elevation 20", "only at an elevation of 0°"),
        ("process --method anm --option solver=admm", "needs bare sensors"),
        ("beam --bearing 10 --elevation 20 -o beam.wav", "only at an elevation of 0°"),
        ("calibrate -o out.toml", "with --response"),
    ],
)
def test_what_cannot_use_a_response_is_refused(refused, tmp_path, monkeypatch, rng, flags, words):
    monkeypatch.chdir(tmp_path)
    sofa = write_sofa(tmp_path / "ball.sofa", TETRAHEDRON, np.arange(0, 360, 20.0))
    take = saved("take.wav", rng.standard_normal((16000, 4)) / 9)
    assert words in refused(*flags.split(), take, "--profile", sofa)


def test_a_frequency_that_was_not_measured_is_refused(rng):
    with pytest.raises(InputError, match="known at 424340000-441660000 Hz, not at 868000000 Hz"):
        estimate(complex_noise(rng, 5, 9), patch_array(), 868e6)


def test_the_beam_passes_its_source_and_nulls_another(gridless, tmp_path, rng):
    wanted, other = bursts(rng), bursts(rng)
    # A first-order beam is a hypercardioid, whose null lies at acos(-1/3).
    samples = np.outer(wanted, ambix(1, 30.0)) + np.outer(other, ambix(1, 30 + np.degrees(np.arccos(-1 / 3))))
    take, beam = saved(tmp_path / "take.wav", samples), tmp_path / "beam.wav"
    assert gridless("beam", take, "--profile", "ambix", "--bearing", 30, "-o", beam).exit_code == 0
    np.testing.assert_allclose(soundfile.read(beam)[0], wanted, atol=1e-3)


@pytest.mark.parametrize("kind", ["sphere", "ambix"])
def test_the_simulator_uses_the_response(kind):
    source = {"bearing_deg": 250.0, "elevation_deg": 15.0, "band": [1990.0, 2010.0]}
    device = {"driver": "simulated", "sample_rate": 16000, "noise_db": -120.0, "sources": [source]}
    profile, expected = (
        Profile("ball", BALL),
        on_sphere(TETRAHEDRON, [2000], unit_vectors([250], 15))[0, :, 0],
    )
    if kind == "ambix":
        profile, expected = Profile.from_toml('[response]\nkind = "ambix"\norder = 2'), ambix(2, 250, 15)
    with open_device(replace(profile, device=device), realtime=False) as simulated:
        samples = np.concatenate([block.samples for block in simulated.blocks(0, 16000)])
    spectra = np.fft.rfft(samples.T * np.hanning(16000))[:, 1995:2006]
    np.testing.assert_allclose(
        spectra @ spectra[0].conj() / np.vdot(*spectra[[0, 0]]), expected / expected[0], atol=0.02
    )


def scene(name):
    """The array, a frequency, an elevation, and what it records from (bearings_deg, elevation_deg)."""
    if name == "patches":
        return patch_array(), CARRIER_HZ, 0.0, lambda bearings_deg, _: patches(bearings_deg)
    if name == "ambix":
        return load_profile("ambix").array, 900.0, 20.0, lambda *angles: ambix(1, *angles)
    positions = {"tetrahedron": TETRAHEDRON, "equator": EQUATOR}[name]
    array = SensorArray(positions, pattern=RigidSphere())
    return array, 1500.0, 30.0, lambda *angles: on_sphere(positions, [1500], unit_vectors(*angles))[0]


@pytest.mark.parametrize("name", ["patches", "ambix", "tetrahedron", "equator"])
def test_the_gridless_methods_reach_the_bound(rng, name):
    (array, frequency_hz, elevation_deg, response), bearings_deg = scene(name), np.array([41.3, 168.9])
    steering = response(bearings_deg, elevation_deg)
    sets = [
        steering @ complex_noise(rng, 2, 100) + 0.05 * complex_noise(rng, len(array), 100) for _ in range(60)
    ]
    bounds_deg = cramer_rao_deg(
        array, frequency_hz, bearings_deg, 1, 0.05**2, 100, model="stochastic", elevations_deg=elevation_deg
    )
    for method in GRIDLESS:
        errors_deg = [
            estimate(each, array, frequency_hz, method, 2).bearings_deg - bearings_deg for each in sets
        ]
        assert 0.75 < np.sqrt(np.mean(np.square(errors_deg / bounds_deg))) < 1.3, method


@pytest.mark.parametrize("method", GRIDLESS)
@pytest.mark.parametrize("known", [False, True], ids=["any elevation", "elevation given"])
def test_without_noise_they_are_exact(rng, method, known):
    array, frequency_hz, elevation_deg, response = scene("equator")
    data = response([359.99, 77.7], elevation_deg) @ complex_noise(rng, 2, 20)
    found = estimate(data, array, frequency_hz, method, 2, elevation_deg=elevation_deg if known else None)
    np.testing.assert_allclose(wrap_deg(found.bearings_deg - [77.7, 359.99]), 0, atol=0.005)


@pytest.mark.parametrize(
    ("title", "found", "false"),
    [
        ("Head in an office, two talkers", 0.85, 0.05),
        ("Four microphones on a sphere, four talkers", 0.85, 0.1),
        ("First-order FuMa, one talker", 1.0, 0.0),
        ("Third-order AmbiX, four talkers", 1.0, 0.1),
    ],
)
def test_real_recordings(field, title, found, false):
    in_file, _, false_rows, _ = score(field, title)
    assert in_file >= found and false_rows <= false
