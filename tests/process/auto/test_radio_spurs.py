"""What real receivers add to a radio band, and what the check of the wiring makes of one."""

import numpy as np
import pytest
from radio_scenes import noise, rows, transmitter

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.filterwarnings("ignore:.*(clipped|is short)")]

RECEIVERS = {
    "image": lambda rng, x: x + 0.03 * x.conj(),
    "an image of each one's own": lambda rng, x: x + 0.015 * rng.standard_normal(10).view(complex) * x.conj(),
    "offsets": lambda rng, x: x + 0.5 * rng.standard_normal(10).view(complex),
    "one offset": lambda rng, x: x + (0.5 + 0.5j),
    "compression": lambda rng, x: x - 5e-5 * x * np.abs(x) ** 2,
    "clipping": lambda rng, x: x.view(float).clip(-24, 24).view(complex),
}


@pytest.mark.parametrize("receiver", RECEIVERS)
@pytest.mark.parametrize("width_hz", [0.0, 1e4])
def test_a_receivers_own_copies_get_no_row(rng, receiver, width_hz):
    for bearing_deg in (20, 130, 260):
        sent = noise(rng) + transmitter(rng, bearing_deg, rng.uniform(1e5, 3e5), 29, width_hz)
        assert rows(RECEIVERS[receiver](rng, sent))["bearing_deg"] == pytest.approx([bearing_deg], abs=1)


@pytest.mark.parametrize("where", [{}, {"band": (433.9e6, 433.94e6)}, {"frequency_hz": 433.92e6}])
def test_offsets_do_not_turn_a_transmitter_at_the_centre_frequency(rng, where):
    received = noise(rng) + 0.3 * rng.standard_normal(10).view(complex)
    assert not len(rows(received, **where)["bearing_deg"])
    assert rows(received + transmitter(rng, 70, 900, -12), **where)["bearing_deg"] == pytest.approx(
        [70], abs=1
    )


@pytest.mark.parametrize("power_db", [-15, 15])
def test_a_simulated_carrier_exactly_at_the_centre_frequency_keeps_its_row(rng, power_db):
    with pytest.warns(UserWarning, match="spike"):
        table = rows(noise(rng) + transmitter(rng, 70, 0, power_db))
    assert table["bearing_deg"] == pytest.approx([70], abs=1)


def test_two_strong_transmitters_give_no_third(rng):
    sent = noise(rng) + transmitter(rng, 50, 2e5, 26) + transmitter(rng, 110, 3.7e5, 25)
    assert np.sort(rows(RECEIVERS["compression"](rng, sent))["bearing_deg"]) == pytest.approx(
        [50, 110], abs=1
    )


@pytest.mark.parametrize("offset_hz", [-2e5, -6e5, 1e6, 4.3e5])
@pytest.mark.parametrize("span", [slice(None), slice(20000, 26000)], ids=["steady", "burst"])
def test_a_weak_transmitter_keeps_its_row_at_any_frequency(rng, offset_hz, span):
    strong = transmitter(rng, 50, 2e5, 30, 1e4, span)
    table = rows(noise(rng) + strong + transmitter(rng, 200, offset_hz, -5, 1e4, span))
    assert np.sort(table["bearing_deg"]) == pytest.approx([50, 200], abs=2)


@pytest.mark.parametrize("receiver", ["image", "an image of each one's own"])
@pytest.mark.parametrize("power_db", [-10, 2, 14, 26])
@pytest.mark.parametrize("width_hz", [0.0, 1e4])
def test_an_image_neither_hides_a_transmitter_under_it_nor_gets_a_row(rng, receiver, power_db, width_hz):
    sent = noise(rng) + transmitter(rng, 50, 2e5, 29, width_hz) + transmitter(rng, 140, -2e5, power_db, 1e4)
    assert np.sort(rows(RECEIVERS[receiver](rng, sent))["bearing_deg"]) == pytest.approx([50, 140], abs=1)


@pytest.mark.parametrize("bearing_deg", [20, 130, 260])
def test_a_transmitter_at_the_centre_frequency_gets_no_row_for_the_image_under_it(rng, bearing_deg):
    received = RECEIVERS["image"](rng, noise(rng) + transmitter(rng, bearing_deg, 0, 35, 1e5))
    assert rows(received)["bearing_deg"] == pytest.approx([bearing_deg], abs=1)


def test_a_real_valued_signal_at_the_centre_frequency_is_no_image_of_itself(rng):
    carrier = transmitter(rng, 70, 0, 20) * transmitter(rng, 0, 0, 0, 1e5)[:, :1].real
    received = noise(rng) + carrier + transmitter(rng, 200, 5e5, 25, 1e4)
    assert np.sort(rows(received)["bearing_deg"]) == pytest.approx([70, 200], abs=1)


def test_two_transmitters_on_one_channel_are_no_fault_of_the_wiring(rng):
    for bearings_deg in rng.uniform([0, 190], [130, 300], (8, 2)):
        table = rows(sum((transmitter(rng, each, 3e5, 0, 2e4) for each in bearings_deg), noise(rng)))
        assert np.sort(table["bearing_deg"]) == pytest.approx(bearings_deg, abs=1)
