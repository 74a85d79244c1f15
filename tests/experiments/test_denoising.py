from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.blinking import as_raw, blinking
from wesn import InputError
from wesn.experiments import denoise, load_run, train
from wesn.filters.blink_filters import METHODS, removal_scores_db
from wesn.models import BlinkRemover
from wesn.network import Layout
from wesn.recordings import Event, read_recording

BIPOLAR = ["Fp1-F7", "F7-T7", "T7-P7", "P7-O1", "Fp2-F8", "F8-T8", "T8-P8", "P8-O2"]


@pytest.fixture(scope="module")
def cap():
    return blinking()


def error(removed, blinks):
    """What is left of the blinks and taken from the EEG, as a share of the blinks' amplitude."""
    return np.linalg.norm(removed - blinks) / np.linalg.norm(blinks)


@pytest.mark.parametrize("method", METHODS)
def test_removes_the_planted_blinks_and_nothing_between_them(cap, method):
    recording, blinks = cap
    result = denoise(recording, method)
    assert error(result.removed, blinks) < 0.5
    assert error(result.removed[:2], blinks[:2]) < 0.25
    assert all(any(a < peak / 128 < a + d for peak in result.peaks) for a, d, _ in recording.events)
    assert np.mean(result.removed.any(0)) < 0.2  # ten blinks of 0.9 s in a minute


@pytest.mark.parametrize(("distributed", "central"), [("dcca", "cca"), ("danse", "mwf")])
def test_the_network_agrees_with_a_fusion_centre(cap, distributed, central):
    assert error(*(denoise(cap[0], method, n_nodes=4).removed for method in (distributed, central))) < 0.01


def test_traffic_is_what_the_blinks_take(cap):
    network, central = (denoise(cap[0], method, n_components=1, n_nodes=3) for method in ("dcca", "cca"))
    n_times, sizes = network.removed.any(0).sum(), [len(node.channels) for node in network.nodes]
    assert network.traffic.words_sent("signal").tolist() == [n_times] * 3 + [0]
    assert network.traffic.words_sent("blink times").sum() == len(network.peaks)
    assert central.traffic.words_sent("signal").tolist() == [size * n_times for size in sizes] + [0]
    assert network.summary()["fit_words"] > 3 * 60 * 128


@pytest.mark.parametrize("method", ["dcca", "danse"])
def test_a_tree_removes_the_same_blinks_over_its_own_links(cap, method):
    tree, full = (denoise(cap[0], method, 2, n_nodes=4, topology=x) for x in ("tree", "full"))
    assert error(tree.removed, full.removed) < 0.02
    for traffic in (tree.traffic, tree.fit_traffic):
        assert len({frozenset((link.sender, *link.receivers)) for link in traffic.words}) == 3


@pytest.mark.parametrize("topology", ["full", "tree"])
@pytest.mark.parametrize(
    ("method", "recursive"), [("node_danse", False), ("node_danse", True), ("danse", True), ("dcca", True)]
)
def test_node_specific_and_recursive_filters_remove_the_planted_blinks(cap, method, recursive, topology):
    result = denoise(cap[0], method, n_nodes=3, topology=topology, recursive=recursive)
    late = np.s_[:2, 30 * 128 :]
    assert error(result.removed[late], cap[1][late]) < 0.3
    assert result.traffic.words_sent("signal").sum() == (3 if topology == "full" else 4) * 60 * 128
    assert (result.summary()["fit_words"] == 0) == recursive


def test_wiener_gains_pay_for_the_samples_between_blinks(cap):
    network, central = (denoise(cap[0], method, n_components=1, n_nodes=3) for method in ("danse", "mwf"))
    assert network.traffic.words_sent("signal").sum() == 3 * 60 * 128
    assert central.traffic.words_sent().sum() > (16 + 1) * 60 * 128


def test_options_that_a_fusion_centre_cannot_take(cap):
    for options in ({"topology": "tree"}, {"recursive": True}):
        with pytest.raises(InputError, match="runs at a fusion centre"):
            denoise(cap[0], "cca", **options)


def test_offsets_drift_and_gaps_stay(cap):
    recording, blinks = cap
    drift = np.linspace(-1, 1, 19)[:, None] * (2e4 + 5 * np.arange(60 * 128) / 128)
    signals = (recording.signals + drift).astype(np.float32)
    signals[:, 30 * 128 : 33 * 128] = 0
    removed = denoise(replace(recording, signals=signals, gaps=((30.0, 33.0),))).removed
    assert not removed[:, 30 * 128 : 33 * 128].any()
    assert error(removed[:2, : 29 * 128], blinks[:2, : 29 * 128]) < 0.3


@pytest.mark.parametrize("montage", [BIPOLAR, ["AF7", "AF8", "TP9", "TP10"]])
def test_other_montages(montage):
    recording, blinks = blinking(montage=montage)
    assert error(denoise(recording).removed, blinks) < 0.4


def test_no_positions_and_an_average_reference(cap):
    recording, blinks = cap
    unplaced = Layout(tuple(f"ch{index}" for index in range(19)))
    recording = replace(recording, layout=unplaced, signals=recording.signals.mean(0) - recording.signals)
    assert error(denoise(recording).removed, blinks.mean(0) - blinks) < 0.5


@pytest.mark.parametrize(
    "options",
    [
        {"blinks_per_hour": 0},
        {"blinks_per_hour": 0, "seizures_per_hour": 120},
        {"montage": ["C3", "C4", "Pz"]},
    ],
    ids=["background", "absence seizures", "far from the eyes"],
)
def test_without_blinks_it_says_so_and_changes_nothing(options, caplog):
    result = denoise(replace(blinking(**options)[0], events=()))
    assert not result.removed.any()
    assert result.summary()["arr_db"] is None
    assert "No blink component" in caplog.text


@pytest.mark.parametrize("label", ["sz", "Absence"])
def test_annotated_seizures_are_left_alone(cap, label):
    removed = denoise(replace(cap[0], events=(Event(0, 20, label),))).removed
    assert cap[1][:, : 20 * 128].any()
    assert removed.any()
    assert not removed[:, : 20 * 128].any()


def test_scores_are_weighted_by_blink_power():
    in_blink = np.array([True, False])
    signals = np.array([[2.0, 1], [np.sqrt(2), 1], [0.5, 1]])  # weights 3, 1 and none
    removed = signals * [[0.9, 0.1], [0.99, 1], [0, 1]]
    assert removal_scores_db(signals, removed, in_blink) == pytest.approx((0.75 * 20, 0.75 * 20 + 0.25 * 40))


def test_real_blinks_are_flattened(real_data):
    recording = read_recording(real_data / "eegmmidb/S003/S003R03.edf")
    result, (row,) = denoise(recording), recording.rows(["Fpz"])
    before, after = (
        np.quantile(x.signals[row], 0.99) - np.median(x.signals[row]) for x in (recording, result.recording)
    )
    assert after < 0.4 * before


def test_the_layer_cleans_windows_that_it_was_not_fitted_on():
    recording, blinks = blinking(120)
    windows, wanted = (
        torch.tensor(x).unfold(1, 512, 512).transpose(0, 1) for x in (recording.signals, blinks)
    )
    layer = BlinkRemover(19, 128, node_sizes=[7, 6, 6])
    assert torch.equal(layer(windows), windows)
    layer.fit(windows[:20])
    assert error((windows - layer(windows))[20:, :2], wanted[20:, :2]) < 0.4
    assert layer.traffic(512).words_sent().tolist() == [512, 512, 512, 0]
    layer.fit(windows - wanted)
    assert torch.equal(layer(windows), windows)
    assert not layer.traffic(512).words_sent().any()
    with pytest.raises(InputError, match="leave some"):
        BlinkRemover(1, 128)


def test_a_run_keeps_its_denoiser_and_pays_for_it(tmp_path, without_export, without_pictures, refused):
    recording = blinking(160, montage=BIPOLAR)[0]
    cues = tuple(Event(4.0 * index, 4.0, "ab"[index % 2]) for index in range(40))
    as_raw(replace(recording, events=cues)).save(tmp_path / "cued_raw.fif", verbose="error")
    options = {"data.path": tmp_path, "model.denoiser": "wesn.models.BlinkRemover", "trainer.max_epochs": 1}
    run = train("static", options=options, out=tmp_path / "run")
    assert run.metrics["test/words_per_second"] == pytest.approx(2 * 8 * 128)  # each signal, and its mixture
    network = load_run(tmp_path / "run").network
    windows = torch.tensor(recording.signals[None, recording.rows(network.channels)])
    assert network.record(windows)[0, 0].max() < 0.5 * network.signals(windows)[0, 0].max()
    arguments = [f"--{name}={value}" for name, value in options.items()]
    assert "no model.denoiser" in refused("train", "--config=seizure", *arguments)
    assert "wesn denoise" in refused(
        "train", "--config=csp", *arguments, f"--data.path={tmp_path}/cued_raw.fif"
    )
