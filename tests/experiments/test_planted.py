"""Training finds what was planted."""

import pytest

from tests.planted import node_names, plant
from wesn.experiments import train

pytestmark = pytest.mark.usefixtures("without_export", "without_pictures")


def selecting_only(epochs):
    """Options under which the stage after the selection is as short as can be."""
    return {"method.epochs.select": epochs, "method.epochs.decode": 1, "method.epochs.min_steps": 0}


@pytest.mark.parametrize("seed", range(2))
def test_the_selector_finds_three_informative_nodes_among_100(tmp_path, seed):
    names, informative = node_names(100), [7 + seed, 42, 77]
    folder = plant(tmp_path / "data", names, lambda rng: [rng.choice(informative)], seed=seed)
    options = {"data.path": folder, "budget.nodes": 3, "seed": seed} | selecting_only(56)
    metrics = train("static", options=options, out=tmp_path / "run").metrics
    assert set(metrics["nodes"]) == {names[index] for index in informative}


@pytest.mark.parametrize("seed", range(2))
def test_the_gate_sends_the_node_that_holds_the_rhythm(tmp_path, seed):
    folder = plant(tmp_path / "data", node_names(4), lambda rng: [rng.integers(4)], n_trials=200, seed=seed)
    options = {"data.path": folder, "budget.rate": 0.3, "seed": seed, "trainer.max_steps": 400}
    options["trainer.check_val_every_n_epoch"] = 10
    metrics = train("dynamic", options=options, out=tmp_path / "run").metrics
    assert metrics["test/rate_max"] <= 0.3
    assert metrics["test/accuracy"] >= 0.9  # a random gate: 0.3 + 0.7 / 2


def test_the_selector_leaves_a_poor_start(tmp_path):
    names = node_names(6)
    folder = plant(tmp_path / "data", names, lambda _: [4], n_trials=20, amplitude=2)
    options = {"data.path": folder, "budget.nodes": 1, "method.start": "random"} | selecting_only(300)
    start = {"model.selector": None, "method.search": "random", "trainer.max_steps": 1}
    assert train("static", options=options | start, out=tmp_path / "a").metrics["nodes"] != [names[4]]
    assert train("static", options=options, out=tmp_path / "b").metrics["nodes"] == [names[4]]
