"""Positions from tables of bearings."""

import csv
import io

import numpy as np
import pytest
import soundfile
import spread_scenes as made
from hypothesis import given
from hypothesis import strategies as st
from rooms import ring
from scenes import delayed, travel_times

from gridless.core import InputError, Profile, SensorArray
from gridless.locate import cross_bearings
from gridless.locate.ground import Chart
from gridless.process import find_bearings

STATIONS = np.array([[0.0, 0], [100, 0], [40, 120]])
PLACES = np.array([[30.0, 50], [80, 65]])


def listening(rng, places_m, times_s, stations_m=STATIONS, error_deg=1.0, **columns):
    """A table for each station, with a row for each time and its place."""
    places_m = np.broadcast_to(places_m, (len(times_s), 2))
    return [
        {
            "true_bearing_deg": made.bearing_deg(at_m, places_m) + rng.normal(0, error_deg, len(times_s)),
            "x_m": at_m[0],
            "y_m": at_m[1],
            "time_s": times_s,
            "station": f"s{number}",
            **columns,
        }
        for number, at_m in enumerate(stations_m)
    ]


def misses_m(table, places_m):
    """For each place, the distance of the nearest row."""
    return np.array([made.misses_m(table, place_m)[0].min() for place_m in places_m])


def test_the_ellipse_is_that_of_the_closed_form(rng):
    """Eight stations round the source with σ: the variance is σ² r² / 4 each way, and 95 % is χ² = 5.99."""
    stations_m, rows = ring(8, 100)[:, :2], []
    for event in range(12):
        rows += listening(rng, [0, 0], [0], stations_m, 2.0, event=event)
    table = cross_bearings(rows)
    assert len(table["x_m"]) == 12
    assert np.median(table["minor_m"]) == pytest.approx(np.radians(2) * 50 * 5.99**0.5, rel=0.25)


def test_ellipses_hold_the_source():
    sizes = []
    for seed in range(40):
        columns, place_m = made.random_crossing(np.random.default_rng(seed))
        sizes += np.sort(made.misses_m(cross_bearings(columns), place_m)[1])[:1].tolist()
    assert len(sizes) >= 35 and np.mean(np.less(sizes, 1)) >= 0.85 and 0.15 < np.median(sizes) < 0.7


@given(st.floats(-85, 85), st.floats(-180, 180), st.floats(0, 360), st.floats(0, 360), st.floats(1e3, 2e6))
def test_geodesics_are_straight_on_the_chart(latitude, longitude, away_deg, bearing_deg, way_m):
    lon, lat, _ = made.GEOD.fwd(longitude, latitude, away_deg, 1e6)
    far_lon, far_lat, _ = made.GEOD.fwd(lon, lat, bearing_deg, way_m)
    chart = Chart(latitude, longitude)
    plan_m, bearings_deg = chart.project(
        np.array([lat, far_lat]), np.array([lon, far_lon]), np.full((2, 1), bearing_deg)
    )
    assert abs((bearings_deg[0, 0] - made.bearing_deg(*plan_m) + 180) % 360 - 180) < 0.02
    assert made.GEOD.inv(*chart.degrees(plan_m[1])[::-1], far_lon, far_lat)[2] < 0.01


def test_six_false_bearings_in_ten_across_the_date_line(rng):
    longitudes, latitudes, back_deg = made.GEOD.fwd(
        np.full(10, 179.5), np.full(10, 62.0), np.arange(10) * 108.0, rng.uniform(3e5, 9e5, 10)
    )
    bearings_deg = np.append(back_deg[:4] + rng.normal(0, 0.3, 4), rng.uniform(0, 360, 6))
    table = cross_bearings({"true_bearing_deg": bearings_deg, "latitude": latitudes, "longitude": longitudes})
    assert made.geographic_misses_m(table, 62, 179.5)[0][0] < 1e4 and table["used"][0] in (
        4,
        5,
    )  # one may hit by chance


def test_random_bearings_seldom_give_a_row():
    tables = (made.random_crossing(np.random.default_rng(seed), 1.0)[0] for seed in range(30))
    assert sum(len(cross_bearings(table)["x_m"]) for table in tables) <= 4


def test_two_false_bearings_that_are_left_over_are_no_second_source():
    stations_m = ring(6, 100)[:, :2]
    bearings_deg = np.append(
        *(made.bearing_deg(*each) for each in [(stations_m[:4], [5, 9]), (stations_m[4:], [-300, 40])])
    )
    table = cross_bearings(
        {"true_bearing_deg": bearings_deg, "x_m": stations_m[:, 0], "y_m": stations_m[:, 1]}
    )
    assert table["used"].tolist() == [4] and misses_m(table, np.array([[5, 9]])) < 1


@pytest.mark.parametrize("stations, named", [(10, {}), (10, {"event": "a"}), (4, {})])
def test_the_times_of_a_blast_pick_its_four_bearings_out_of_ten(stations, named):
    tables = [cross_bearings(made.blast(np.random.default_rng(seed), stations) | named) for seed in range(6)]
    misses = np.concatenate([made.geographic_misses_m(table, *made.HOME)[0] for table in tables])
    assert np.sum(misses < 5e4) >= 5 and np.sum(misses > 1e5) <= 1


def test_times_that_fit_no_celerity_cost_little(rng):
    columns = made.blast(rng, 5, 5, 5) | {"event": "a"}
    timed, untimed = (cross_bearings(columns | {"time_s": times_s}) for times_s in (np.arange(5.0), 0))
    assert (
        timed["confidence"] > 0.9
        and made.misses_m(timed, np.array([untimed["x_m"][0], untimed["y_m"][0]]))[1] < 0.2
    )


@pytest.mark.parametrize("is_named", [True, False])
def test_drifting_buoys_with_wrong_compasses_follow_a_ship(rng, is_named):
    columns, ship_m = made.sonobuoys(rng, 24, bias_deg=8)
    calls = columns["event"] if is_named else columns.pop("event")
    table = cross_bearings(columns)
    heard = calls[np.abs(table["time_s"][:, None] - columns["time_s"]).argmin(axis=1)]
    misses, sizes = made.geographic_misses_m(table, *made.degrees_of(ship_m[heard]))
    assert np.isfinite(misses).sum() >= 16 and np.nanmedian(misses) < 280 and np.mean(sizes > 1) < 0.2


def test_a_still_source_gets_one_position_despite_pauses_and_strays(rng):
    tables = listening(rng, PLACES[0], np.arange(60.0), error_deg=3, track=np.arange(60) // 20)
    for table in tables:
        table["true_bearing_deg"][rng.integers(60, size=10)] = rng.uniform(0, 360, 10)
    found = cross_bearings(tables, min_confidence=0.8)
    assert len(found["x_m"]) == 1 and misses_m(found, PLACES[:1]) < 2


@pytest.mark.parametrize("told_by", ["time", "frequency", "a third station"])
def test_two_sources_leave_no_ghosts(rng, told_by):
    tables = []
    for number, place_m in enumerate(PLACES):
        times_s = np.arange(10.0) + 15 * number * (told_by == "time")
        hertz = 500.0 + 200 * number * (told_by == "frequency")
        tables += listening(rng, place_m, times_s, STATIONS[: 2 + ("third" in told_by)], frequency_hz=hertz)
    found = cross_bearings(tables)
    assert len(found["x_m"]) == 2 and misses_m(found, PLACES).max() < 2


def test_sources_that_take_turns_on_one_ray(rng):
    places_m = np.repeat([[30.0, 40], [60, 80]], 10, axis=0)
    found = cross_bearings(listening(rng, places_m, np.arange(20.0), STATIONS[:2], 0.5))
    assert len(found["x_m"]) == 2 and misses_m(found, places_m[[0, -1]]).max() < 2


def test_a_moving_source_is_followed(rng):
    times_s = np.arange(30.0)
    path_m = np.column_stack([10 + 2.5 * times_s, 40 + 0 * times_s])
    found = cross_bearings(listening(rng, path_m, times_s, error_deg=0.5, track=0, duration_s=1))
    truth_m = np.column_stack([10 + 2.5 * found["time_s"], 40 + 0 * found["time_s"]])
    assert len(truth_m) >= 7 and made.misses_m(found, truth_m)[0].max() < 4


def test_one_array_carried_from_place_to_place(rng):
    tables = listening(rng, PLACES[0], np.arange(5.0))
    found = cross_bearings([table | {"time_s": table["time_s"] + 600 * n} for n, table in enumerate(tables)])
    assert misses_m(found, PLACES[:1]) < 2 and found["used"].tolist() == [3]


def test_elevations_give_the_height(rng):
    tables = listening(rng, PLACES[0], [0.0], error_deg=0.2, z_m=5.0)
    for table, at_m in zip(tables, STATIONS):
        table["elevation_deg"] = np.degrees(np.arctan2(20, np.linalg.norm(PLACES[0] - at_m)))
    assert cross_bearings(tables)["z_m"] == pytest.approx([25], abs=1)


@pytest.mark.parametrize(
    "bearings_deg, words", [([0.2, -0.2], "parallel"), ([300, 60], "spread apart"), ([5], "one place")]
)
def test_an_event_without_a_position_says_why(bearings_deg, words):
    count = len(bearings_deg)
    columns = {"true_bearing_deg": [*bearings_deg, 45, 315], "x_m": [*[0, 100][:count], 0, 100], "y_m": 0}
    table = cross_bearings(columns | {"event": ["a"] * count + ["b"] * 2})
    assert np.isnan(table["x_m"][0]) and words in table["note"][0]
    assert [table["x_m"][1], table["y_m"][1]] == pytest.approx([50, 50], abs=1)


def along_a_road(rng, place_m, **columns):
    times_s = np.arange(0, 40, 0.5)
    road_m = made.route(times_s)[0]
    bearings_deg = made.bearing_deg(road_m, place_m) + rng.normal(0, 1, 80)
    columns |= {"x_m": road_m[:, 0], "y_m": road_m[:, 1], "time_s": times_s, "station": "car"}
    return {"true_bearing_deg": bearings_deg, "frequency_hz": 145e6, **columns}


def test_transmitters_on_one_frequency_and_a_wall(rng):
    places_m = np.array([[-150.0, 200], [200, 100], [100, 500]])
    powers_db = [-20, -22, -34]
    found = cross_bearings([along_a_road(rng, at, power_db=db) for at, db in zip(places_m, powers_db)])
    assert len(found["x_m"]) == 3 and misses_m(found, places_m).max() < 10
    is_wall = found["y_m"] > 400
    assert (found["confidence"] <= 0.5).tolist() == is_wall.tolist() == ["echo" in n for n in found["note"]]


def test_a_moving_line_settles_its_side_by_the_turn(rng):
    table = along_a_road(rng, np.array([200.0, 100]))
    behind_deg = (2 * made.route(table["time_s"])[1] - table["true_bearing_deg"]) % 360
    table |= {"mirror_true_bearing_deg": table["true_bearing_deg"], "true_bearing_deg": behind_deg}
    assert misses_m(found := cross_bearings(table), np.array([[200, 100]])) < 10 and len(found["x_m"]) == 1
    straight = cross_bearings({name: v[:30] if np.ndim(v) else v for name, v in table.items()})
    assert sorted(straight["x_m"]) == pytest.approx([-200, 200], abs=20)


def test_a_far_transmitter_and_random_bearings_give_no_place(rng):
    assert not len(cross_bearings(along_a_road(rng, np.array([3e5, 4e5])))["x_m"])
    stray = along_a_road(rng, np.zeros(2)) | {"true_bearing_deg": rng.uniform(0, 360, 80)}
    assert not len(cross_bearings(stray)["x_m"])


def test_a_drive_from_samples_to_places(tmp_path):
    samples, antennas_m, log, truth_m = made.drive(np.random.default_rng(0))
    (tmp_path / "log.gpx").write_text(log)
    options = {"centre_frequency_hz": 433.92e6, "gps": tmp_path / "log.gpx", "start_utc": made.START}
    table = cross_bearings(find_bearings(samples, 32000, antennas_m, **options))
    assert np.sum(table["confidence"] > 0.5) == 3
    assert all(made.geographic_misses_m(table, *at)[0].min() < 25 for at in zip(*made.degrees_of(truth_m)))


def test_from_recordings_through_every_kind_of_table(gridless, tmp_path, rng):
    (tmp_path / "ring.toml").write_text(Profile("ring", SensorArray(ring(5, 0.06))).to_toml())
    paths, sound = [tmp_path / name for name in ("a.csv", "b.jsonl", "c.h5")], rng.standard_normal(16000) / 9
    for path, at_m, heading_deg in zip(paths, STATIONS, (0, 100, 250)):
        delays_s = travel_times(ring(5, 0.06), made.bearing_deg(at_m, PLACES[0]) - heading_deg)[:, 0]
        samples = delayed(sound, delays_s, 16000) + 0.02 * rng.standard_normal((16000, 5))
        soundfile.write(path.with_suffix(".wav"), samples, 16000)
        where = "--position", *np.ravel(made.degrees_of(at_m)), "--heading", heading_deg
        flags = "--profile", tmp_path / "ring.toml", "-o", path
        assert gridless("process", path.with_suffix(".wav"), *flags, *where).exit_code == 0
    result = gridless("locate", *paths, "--plot", tmp_path / "map.svg")
    (row,) = csv.DictReader(io.StringIO(result.stdout))
    found_deg = [float(row["latitude"]), float(row["longitude"])]
    assert found_deg == pytest.approx(np.ravel(made.degrees_of(PLACES[0])), abs=1e-5)
    assert row["used"] == "3" and "Warning" not in result.stderr


@pytest.mark.parametrize(
    "text, flags, words",
    [
        ("bearing_deg,x_m,y_m\n1,0,0\n", [], "no true bearings"),
        ("true_bearing_deg,time_s\n1,0\n", [], "where its station is"),
        ("true_bearing_deg,latitude,longitude\n1,0,0\n2,0,0\n", [], "where its station is"),
        ("true_bearing_deg,latitude,longitude\n1,4812.3,1130\n", [], "line 2 is not on the Earth"),
        ("true_bearing_deg,x_m,y_m\n1,0,0\n2,0,0\n", [], "from one place"),
        ("true_bearing_deg,x_m,y_m\n999,0,0\n2,1,0\n", [], "beyond 360"),
        ("true_bearing_deg,x_m,y_m\n1,0,0\n2,1,0\n", ["--events"], "for recordings"),
    ],
)
def test_refusals(refused, tmp_path, text, flags, words):
    (tmp_path / "t.csv").write_text(text)
    assert words in refused("locate", tmp_path / "t.csv", *flags)


def test_a_real_blast(field):
    table = cross_bearings(field / "blast-crossed5/bearings.csv")
    miss_m, size = made.geographic_misses_m(table, 33.5377, -106.333961)
    assert miss_m < 35e3 and size < 1


def test_a_slow_small_error_is_a_source_and_a_large_one_is_not(rng):
    place_m, swerve = np.array([200.0, 100]), np.sin(np.arange(80) / 5)
    table = along_a_road(rng, place_m)
    exact_deg = made.bearing_deg(made.route(table["time_s"])[0], place_m)
    assert cross_bearings(table | {"true_bearing_deg": exact_deg + 2 * swerve})["confidence"] > 0.9
    assert not np.any(
        cross_bearings(table | {"true_bearing_deg": exact_deg + 30 * swerve})["confidence"] > 0.9
    )


@pytest.mark.parametrize("exists", [False, True])
def test_an_hdf5_table_that_cannot_be_read_is_named(tmp_path, exists):
    if exists:
        (tmp_path / "rows.h5").write_text("time_s,bearing_deg")
    with pytest.raises(InputError, match=r"rows\.h5 cannot be read"):
        cross_bearings(tmp_path / "rows.h5")
