import numpy as np
import pytest

from wesn import InputError
from wesn.network import Hardware, Traffic, battery_days, power_w, price

DISTANCES = np.array([[0, 0.1, 0.3], [0.1, 0, 0.2], [0.3, 0.2, 0]])


def test_reception_matches_the_thesis():
    traffic = Traffic(3)
    traffic.send(1, 0, 9 * 2000)
    traffic.send(2, 0, 8 * 2000)
    assert price(traffic, DISTANCES, Hardware()).receive_j[0] == pytest.approx(39.277e-3, abs=1e-6)


@pytest.mark.parametrize(("preset", "watts"), [("conservative", 120e-6), ("speculative", 12e-6)])
def test_one_channel_matches_bertrand(preset, watts):
    traffic = Traffic(3)
    traffic.send(0, 1, 200)
    assert price(traffic, DISTANCES, Hardware.preset(preset)).total_j == pytest.approx([watts, 0, 0])


def test_battery_life_matches_bertrand():
    assert battery_days(140e-6, Hardware()) == pytest.approx(30, rel=0.01)
    assert power_w(240e-6, 2, 1, Hardware()) == pytest.approx(145e-6)


def test_a_broadcast_is_sent_once_to_the_farthest_receiver():
    traffic = Traffic(3)
    traffic.send(0, [1, 2], 10, word_bits=8)
    traffic.compute(1, 1000)
    energy = price(traffic * 2 + traffic, DISTANCES, Hardware(path_loss=5))
    assert energy.transmit_j == pytest.approx([240 * (16.7e-9 + 7.99e-6 * 0.3**5), 0, 0])
    assert energy.receive_j == pytest.approx([0, 240 * 36.1e-9, 240 * 36.1e-9])
    assert energy.compute_j == pytest.approx([0, 3e-7, 0])
    assert traffic.words_sent().tolist() == [10, 0, 0]
    assert traffic.words_received("other").sum() == 0


def test_refuses_impossible_hardware_and_links():
    with pytest.raises(InputError, match="Did you mean 'thesis'"):
        Hardware.preset("thesys")
    with pytest.raises(InputError, match="battery_wh"):
        Hardware(battery_wh=0)
    with pytest.raises(InputError, match="No link"):
        Traffic(2).send(0, 2, 1)
