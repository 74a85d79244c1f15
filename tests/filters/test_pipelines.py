import io
from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

from wesn.errors import InputError
from wesn.filters import CentralizedCsp, DistributedCsp
from wesn.network import Schedule, Topology, Traffic, pipeline_cost

SIZES = [3, 4, 2, 3]
N_TIMES = 60
SCHEDULE = Schedule(n_filters=2, history=12, update_every=1)
FORK = Topology(4, (((0, 1), (1, 2), (1, 3)),), root=1)
PER_ROOT = Topology.pruned(
    np.array([[0, 1, 1.5, 9], [1, 0, 1, 1.5], [1.5, 1, 0, 1], [9, 1.5, 1, 0]]), None, True
)


def session(n_windows, n_classes=2, turn_by=None):
    """Each class doubles one source's amplitude. With ``turn_by``, that source's pattern drifts."""
    rng = np.random.default_rng(0)
    labels = np.arange(n_windows) % n_classes
    sources = rng.normal(size=(n_windows, sum(SIZES), N_TIMES))
    angles = np.zeros(n_windows) if turn_by is None else turn_by
    sources[range(n_windows), labels] *= 1 + 2 * np.cos(angles)[:, None]
    sources[range(n_windows), labels + n_classes] *= 1 + 2 * np.sin(angles)[:, None]
    return torch.tensor(np.linalg.qr(rng.normal(size=(12, 12))).Q @ sources), labels


def build(topology, schedule, fit_rounds=3):
    if topology == "centralized":
        return CentralizedCsp(SIZES, schedule)
    return DistributedCsp(SIZES, topology, schedule, fit_rounds=fit_rounds)


def run(pipeline, windows, labels):
    return torch.stack([pipeline.step(*pair).log_probabilities for pair in zip(windows, labels, strict=True)])


@pytest.mark.parametrize("topology", ["centralized", "full", FORK])
@pytest.mark.parametrize("n_classes", [2, 3])
def test_a_planted_task_is_learned_in_any_unit(topology, n_classes):
    windows, labels = session(36, n_classes)
    schedule = replace(SCHEDULE, n_filters=n_classes, history=24)
    scores = [
        run(build(topology, schedule).fit(x[:24], labels[:24]), x[24:], [None] * 12)
        for x in (windows, 1e-6 * windows)
    ]
    assert (scores[0].argmax(1).numpy() == labels[24:]).all()
    assert_close(scores[0], scores[1], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("topology", ["centralized", "full", FORK])
def test_the_decision_is_filters_log_power_and_a_linear_layer(topology):
    windows, labels = session(16)
    pipeline = build(topology, SCHEDULE).fit(windows[:12].numpy(), labels[:12])
    for window in windows[12:]:
        features = (pipeline.filters.T @ window).square().mean(1).log()
        expected = (pipeline.weight @ features + pipeline.bias).log_softmax(0)
        assert_allclose(pipeline.step(window.numpy()).log_probabilities, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("topology", ["full", FORK])
def test_resent_windows_track_the_centralised_pipeline(topology):
    windows, labels = session(16)
    schedule = replace(SCHEDULE, adapt="true", old_windows="resend", update_every=2, n_iterations=40)
    scores = [
        run(pipeline.fit(windows[:12], labels[:12]), windows[12:], labels[12:])
        for pipeline in (build(topology, schedule, fit_rounds=15), build("centralized", schedule))
    ]
    assert_close(*scores, rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize(
    ("topology", "old_windows"),
    [("centralized", "damped"), ("full", "damped"), (FORK, "damped"), ("full", "resend")],
)
def test_adaptation_follows_a_drift_that_defeats_fixed_filters(topology, old_windows):
    windows, labels = session(100, turn_by=np.linspace(-0.4, 2, 100).clip(0, np.pi / 2))
    accuracy = {}
    for how in ("predicted", "none"):
        pipeline = build(topology, replace(SCHEDULE, adapt=how, old_windows=old_windows))
        scores = run(pipeline.fit(windows[:16], labels[:16]), windows[16:], labels[16:])
        accuracy[how] = (scores.argmax(1).numpy() == labels[16:])[-16:].mean()
    assert accuracy["predicted"] > 0.9 > accuracy["none"]


def test_undamped_steps_on_old_windows_lose_filters_that_damped_steps_keep():
    rng, labels = np.random.default_rng(0), np.arange(160) % 2
    sources = rng.normal(size=(160, 12, 200))
    sources[range(160), labels] *= 1.25
    windows, accuracy = torch.tensor(rng.normal(size=(12, 12)) @ sources), {}
    for how in ("damped", "stale"):
        pipeline = build("full", replace(SCHEDULE, history=60, old_windows=how), fit_rounds=10)
        scores = run(pipeline.fit(windows[:60], labels[:60]), windows[60:], labels[60:])
        accuracy[how] = (scores.argmax(1).numpy() == labels[60:]).mean()
    assert accuracy["damped"] > 0.95 > 0.7 > accuracy["stale"]


def test_predicted_labels_never_read_the_true_ones():
    windows, labels = session(18)
    scores = [
        run(build("full", SCHEDULE).fit(windows[:12], labels[:12]), windows[12:], given)
        for given in (labels[12:], 1 - labels[12:])
    ]
    assert_close(*scores, rtol=0, atol=0)


def test_filters_change_only_when_due_and_while_every_class_is_in_the_history():
    windows, labels = session(24)
    schedule = replace(SCHEDULE, adapt="true", update_every=3, history=8)
    pipeline = build("full", schedule).fit(windows[:12], labels[:12])
    changed = []
    for window in windows[12:]:
        before = pipeline.filters
        pipeline.step(window, 0)
        changed.append(not torch.equal(before, pipeline.filters))
    assert np.flatnonzero(changed).tolist() == [2, 5]


@pytest.mark.parametrize("topology", ["full", FORK])
@pytest.mark.parametrize("old_windows", ["damped", "resend"])
def test_both_kinds_of_reuse_decide_alike(topology, old_windows):
    windows, labels = session(16)
    schedule = replace(SCHEDULE, n_iterations=3, old_windows=old_windows)
    scores = [
        run(
            build(topology, replace(schedule, reuse=reuse)).fit(windows[:12], labels[:12]),
            windows[12:],
            [0] * 4,
        )
        for reuse in ("naive", "efficient")
    ]
    assert_close(*scores, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("topology", ["centralized", "full", FORK])
@pytest.mark.parametrize("old_windows", ["damped", "resend"])
def test_a_stored_pipeline_carries_on_as_if_never_stopped(topology, old_windows):
    windows, labels = session(20)
    schedule = replace(SCHEDULE, update_every=2, old_windows=old_windows)
    pipeline = build(topology, schedule).fit(windows[:12], labels[:12])
    run(pipeline, windows[12:15], labels[12:15])
    state, stored = pipeline.state_dict(), io.BytesIO()
    expected = run(pipeline, windows[15:], labels[15:])
    torch.save(state, stored)  # saved after those steps, which must have left it alone
    stored.seek(0)
    restored = build(topology, schedule).load_state_dict(torch.load(stored, weights_only=True))
    assert_close(run(restored, windows[15:], labels[15:]), expected, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("topology", "changes"),
    [
        (topology, changes)
        for topology in ("centralized", "full", "tree", FORK)
        for changes in (
            {},
            {"adapt": "none"},
            {"n_iterations": 3},
            {"old_windows": "stale"},
            {"n_iterations": 2, "reuse": "naive", "update_every": 2},
            {"n_iterations": 2, "old_windows": "resend", "update_every": 3},
        )
    ]
    + [(PER_ROOT, {"n_iterations": 3, "reuse": "naive", "old_windows": "resend", "update_every": 2})],
)
def test_the_cost_model_prices_exactly_what_the_pipeline_counts(topology, changes):
    schedule = replace(SCHEDULE, **{"adapt": "true", **changes})
    n_windows = len(SIZES) * schedule.update_every
    windows, labels = session(12 + n_windows)
    pipeline = build(topology, schedule, fit_rounds=1).fit(windows[:12], labels[:12])
    steps = [pipeline.step(*pair).traffic for pair in zip(windows[12:], labels[12:], strict=True)]
    counted = sum(steps, start=Traffic(len(SIZES))) * (1 / n_windows)
    modelled = pipeline_cost(SIZES, N_TIMES, topology, schedule).traffic
    assert {link: words for link, words in modelled.words.items() if words} == pytest.approx(counted.words)
    assert_allclose(modelled.operations, counted.operations)


def test_bad_input_is_explained():
    windows, labels = session(12)
    pipeline = build("full", replace(SCHEDULE, adapt="true"))
    with pytest.raises(InputError, match="not fitted"):
        pipeline.step(windows[0])
    pipeline.fit(windows, labels)
    central = build("centralized", SCHEDULE)
    for call, message in [
        (lambda: pipeline.step(windows[0]), "needs each window's label"),
        (lambda: pipeline.step(windows[0] * np.nan, 0), "Non-finite"),
        (lambda: pipeline.step(windows[0, :5], 0), "12, time"),
        (lambda: central.load_state_dict(pipeline.state_dict()), "not that of a CentralizedCsp"),
        (lambda: central.fit(windows, 0 * labels), "Class 1 has no examples"),
        (lambda: build("centralized", Schedule(n_filters=14)).fit(windows, labels), "14 filters in 12"),
        (lambda: build(PER_ROOT, SCHEDULE), "static tree"),
        (lambda: Schedule(adapt="always"), "Unknown adapt"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
