import json
import subprocess
import sys

import pytest

from wesn.cli import main

NETWORK = ["energy", "--channels", "3,4,4,3,3,3", "--samples", "2000"]
ARC = "[[-0.09, 0, 0.03], [0.09, 0, 0.03], [0, 0, 0.095]]"


def report(capsys, *arguments):
    assert main([*arguments, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_the_fusion_centre_spends_what_the_thesis_says_without_loading_torch():
    call = f"main({[*NETWORK, '--json']})"
    code = f"import sys; from wesn.cli import main; {call}; assert 'torch' not in sys.modules"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    centre, *others = json.loads(result.stdout)["nodes"]
    assert centre["receive_j"] == pytest.approx(39.277e-3, abs=5e-7)
    assert centre["transmit_j"] == 0
    assert [node["compute_j"] + node["receive_j"] for node in others] == [0] * 5


def test_options_reach_the_model(capsys):
    fixed = ["--schedule.adapt", "none", "--schedule.n_filters", "2", "--hardware.word_bits", "16"]
    nodes = report(capsys, *NETWORK, "--pipeline", "full", *fixed, "--distance_m", "0.2")["nodes"]
    assert nodes[3]["transmit_j"] == pytest.approx(2 * 2000 * 16 * (16.7e-9 + 7.99e-6 * 0.2**5.5))
    assert nodes[3]["receive_j"] == pytest.approx(5 * 2 * 2000 * 16 * 36.1e-9)


@pytest.mark.parametrize(("positions", "links"), [([], [1, 2, 1]), (["--positions", ARC], [1, 1, 2])])
def test_a_tree_is_a_line_unless_positions_shape_it(capsys, positions, links):
    arguments = ["energy", "--pipeline", "tree", "--channels", "4,4,4", "--schedule.adapt", "none"]
    nodes = report(capsys, *arguments, *positions)["nodes"]
    assert [node["words_sent"] for node in nodes] == pytest.approx([8000 * count for count in links])


def test_the_tables(capsys):
    assert main([*NETWORK, "--sfreq", "4000"]) == 0
    table = capsys.readouterr().out
    assert "39.277" in table
    assert "does not fit" in table
    assert main([*NETWORK, "--modes"]) == 0
    assert "near_end" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "channels"),
        (["--channels", "3,x"], "--channels"),
        (["--channels", "3,0"], "--channels"),
        (["--channels", "3,3", "--samples", "0"], "--samples"),
        (["--channels", "3,3", "--pipeline", "ring"], "centralized"),
        (["--channels", "3,3", "--schedule.n_filters", "8"], "8 filters in 6 channels"),
        (["--channels", "3,3", "--positions", ARC], "each of the 2 nodes"),
        (["--channels", "3,3,3", "--per_root"], "--positions"),
        (
            ["--channels", "3,3,3", "--pipeline", "tree", "--positions", ARC, "--max_link_m", "0.01"],
            "disconn",
        ),
    ],
)
def test_bad_input_is_explained(capsys, arguments, message):
    assert main(["energy", *arguments]) == 2
    assert message in capsys.readouterr().err
