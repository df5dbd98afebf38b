"""MATLAB, .npz and other programs' HDF5."""

import h5py
import numpy as np
import pytest
import scipy.io
from recording_files import joined, noise, read_all

from gridless.acquire.files import open_recording
from gridless.batch import process_batch
from gridless.core import InputError, Profile, SensorArray

X = noise("float64", 2000)
POSITIONS = np.zeros((3, 3))


def save_v73(path, variables):
    """As MATLAB does: after a text header, transposed, every value a matrix, complex as a pair."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            value = np.ascontiguousarray(np.atleast_2d(value).T)
            if value.dtype.kind == "c":
                value = value.view([("real", "f8"), ("imag", "f8")])
            file[name] = value
        file["title"] = np.ones((5000, 1), "u2")
        file["title"].attrs["MATLAB_class"] = np.bytes_("char")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


SAVERS = {
    "v4.mat": lambda path, variables: scipy.io.savemat(path, variables, format="4"),
    "v5.mat": scipy.io.savemat,
    "v7.mat": lambda path, variables: scipy.io.savemat(path, variables, do_compression=True),
    "v73.mat": save_v73,
    "a.npz": lambda path, variables: np.savez(path, **variables),
    "small.npz": lambda path, variables: np.savez_compressed(path, **variables),
    "a.h5": save_hdf5,
}


@pytest.fixture(params=SAVERS)
def saved(request, tmp_path):
    def save(**variables):
        SAVERS[request.param](tmp_path / request.param, variables)
        return tmp_path / request.param

    return save


@pytest.mark.parametrize(
    "variables",
    [
        {"x": X, "fs": 44100.0},
        {"mics": X.T, "SampleRate": 44100.0, "positions": POSITIONS, "gains": np.ones(3)},
        {"p": X, "dt": float(np.float32(1 / 44100))},
        {"p": X.T, "t": np.arange(2000) / 44100 - 0.01},
        {"p": np.c_[np.arange(2000) / 44100, X]},
        {"ch10": X[:, 2], "ch1": X[:, 0], "ch2": X[:, 1], "Fs": 44100.0, "positions": POSITIONS},
        {"A": X[:, 0], "B": X[:, 1], "C": X[:, 2], "Tinterval": 1 / 44100, "Length": 2000.0},
    ],
    ids=["plain", "transposed", "interval", "times", "time column", "vectors", "PicoScope"],
)
def test_samples_and_rate_are_found(saved, variables):
    with open_recording(saved(**variables)) as source:
        assert source.info.sample_rate == 44100 and np.array_equal(joined(source), X)
        assert np.array_equal(joined(source, 700, 900), X[700:900])


@pytest.mark.parametrize("name", ["a.npz", "a.h5"])
def test_records_with_a_field_for_each_channel(tmp_path, name):
    SAVERS[name](
        tmp_path / name, {"log": np.rec.fromarrays([np.arange(2000) / 8000, *X.T], names="t,a1,a2,a3")}
    )
    samples, source = read_all(tmp_path / name)
    assert np.array_equal(samples, X) and source.info.sample_rate == 8000


def test_a_rate_in_kilohertz_is_doubted(tmp_path):
    for rate, doubts in ((16, 1), (16000, 0)):
        np.savez(tmp_path / "a.npz", x=X, fs=rate)
        with open_recording(tmp_path / "a.npz", Profile("p", SensorArray([0, 0.04, 0.08]))) as source:
            assert sum("rate is in Hz" in warning for warning in source.warnings) == doubts


def test_iq_and_its_centre_frequency(saved):
    iq = noise("complex128")
    samples, source = read_all(saved(iq=iq, fs=2.4e6, fc=433.92e6, counts=np.arange(3.0)))
    assert np.array_equal(samples, iq) and source.info.centre_frequency_hz == 433.92e6


def test_what_is_ambiguous_lists_the_choices_and_the_flag(saved, refused):
    path = saved(before=X, after=-X, fs=100.0)
    line = refused("info", path)
    assert all(part in line for part in ("before", "after", "2000", "--variable"))
    assert np.array_equal(read_all(path, variable="after")[0], -X)
    assert "before" in refused("info", path, "--variable", "during")
    path = saved(left=X[:, 0], right=X[:, 1], fs=100.0, rate=5.0)
    assert "--variable NAME,NAME" in refused("info", path)
    assert "several sample rates" in refused("info", path, "--variable", "right,left")
    assert np.array_equal(read_all(path, variable="right,left", sample_rate=100)[0], X[:, [1, 0]])


def test_a_usual_name_settles_it_aloud(saved):
    samples, source = read_all(saved(data=X, noise=-X), sample_rate=100)
    assert np.array_equal(samples, X) and "not noise" in source.warnings[0]


def test_the_rate_is_asked_for_and_can_be_overridden(saved, refused):
    assert "--sample-rate" in refused("info", saved(x=X))
    source = read_all(saved(x=X, fs=16.0), sample_rate=16000)[1]
    assert source.info.sample_rate == 16000 and "16 Hz by fs" in source.warnings[0]


def test_a_damaged_file_gets_one_line(saved):
    path = saved(x=X[:200], fs=100.0)
    good = path.read_bytes()
    for size in (5, 130, 600, len(good) // 2):
        path.write_bytes(good[:size])
        with pytest.raises(InputError, match=path.name):
            read_all(path)


def test_matlab_structs_and_cells(tmp_path):
    cell = np.empty(3, object)
    cell[:] = list(X.T)
    for content in (X, cell):
        scipy.io.savemat(tmp_path / "a.mat", {"rec": {"data": content, "fs": 100, "who": "me"}, "fs": 5})
        samples, source = read_all(tmp_path / "a.mat")
        assert np.array_equal(samples, X) and source.info.sample_rate == 100


def test_matlabs_doubles_stored_as_bytes_keep_their_values(tmp_path):
    counts = noise("uint8")
    scipy.io.savemat(tmp_path / "a.mat", {"x": counts})
    data = bytearray((tmp_path / "a.mat").read_bytes())
    assert data[144] == 9
    data[144] = 6  # the class: double in place of uint8
    (tmp_path / "a.mat").write_bytes(data)
    assert np.array_equal(read_all(tmp_path / "a.mat", sample_rate=1)[0], counts)


def test_hdf5_groups_attributes_and_acoulars_name_transposed(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["time_data"] = noise().T
        file["time_data"].attrs["sample_freq"] = 16000
    samples, source = read_all(tmp_path / "a.h5")
    assert np.array_equal(samples, noise()) and source.info.sample_rate == 16000
    with h5py.File(tmp_path / "b.h5", "w") as file:
        for day, rate in ((1, 100), (2, 200)):
            file[f"day{day}/p"] = day * X[None]
            file[f"day{day}"].attrs["sampling_rate"] = rate
    samples, source = read_all(tmp_path / "b.h5", variable="/day2/p")
    assert np.array_equal(samples, 2 * X) and source.info.sample_rate == 200


def test_python_objects_are_not_loaded_and_other_shapes_are_listed(tmp_path, refused):
    np.savez(tmp_path / "a.npz", x=X, about=np.array({"a": 1}), fs=100)
    assert np.array_equal(read_all(tmp_path / "a.npz")[0], X)
    np.savez(tmp_path / "a.npz", cube=np.zeros((4, 5, 6)))
    assert "cube (4 x 5 x 6)" in refused("info", tmp_path / "a.npz")


def test_a_batch_finds_them_and_names_what_it_cannot_read(tmp_path):
    (tmp_path / "in").mkdir()
    for name in ("v5.mat", "a.npz"):
        SAVERS[name](tmp_path / "in" / name, {"x": X, "fs": 8000})
    (tmp_path / "in" / "phone.m4a").write_bytes(b"\0\0\0\x1cftypM4A ")
    outcomes = process_batch(tmp_path / "in", tmp_path / "out", Profile("p", SensorArray([0, 0.04, 0.08])))
    assert [outcome.status for outcome in outcomes] == ["done", "failed", "done"]
    assert "ffmpeg" in outcomes[1].error
