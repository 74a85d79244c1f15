import pytest

from wesn.errors import InputError
from wesn.network import Hardware, battery_days, mode_powers_w


def test_the_papers_figures():
    hardware = Hardware.preset("conservative")
    one_channel_w = mode_powers_w([1, 1], 200, hardware)["near_end"][1]
    assert one_channel_w == pytest.approx(120e-6)
    assert battery_days(140e-6, hardware) == pytest.approx(30, rel=0.01)


def test_every_mode_follows_equation_22():
    def power_w(operations, signals):
        return (0.1 * operations + signals * 12) * 5e-9 * 200

    powers = mode_powers_w([6] * 9, 200)
    assert powers["far_end"] == pytest.approx(power_w(0, 6 * 5))
    assert powers["near_end"] == pytest.approx([power_w(54**2 + 54, 5)] + 8 * [power_w(0, 6)])
    assert powers["full"][:2] == pytest.approx([power_w(6 + 14**2 + 14, 1 + n) for n in (5, 0)])
    assert powers["tree"][4] == pytest.approx(power_w(6 + 8**2 + 8, 1 / 3))


@pytest.mark.parametrize("n_nodes", [5, 9, 30])
def test_distributed_modes_use_less_and_a_tree_least(n_nodes):
    total = {mode: watts.sum() for mode, watts in mode_powers_w([6] * n_nodes, 200).items()}
    assert total["tree"] < total["full"] < min(total["near_end"], total["far_end"])


def test_bad_input_is_explained():
    with pytest.raises(InputError, match="sfreq"):
        mode_powers_w([1], 0)
