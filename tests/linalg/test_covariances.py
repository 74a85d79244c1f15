import numpy as np
import pytest
import sklearn.covariance
import torch
from numpy.testing import assert_allclose
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from wesn import linalg
from wesn.errors import InputError


def stacked(x, n_lags):
    return np.array([row[n_lags - 1 - lag : len(row) - lag] for row in x for lag in range(n_lags)])


def second_moment(x):
    return x @ x.T / x.shape[1]


@pytest.mark.parametrize(
    ("n_times", "n_lags"), [(50, 1), (50, 2), (7, 7), (9, 7), (25, 25), (9000, 25), (8193, 3)]
)
def test_lagged_covariance_is_exact(n_times, n_lags):
    x = np.random.default_rng(n_times).normal(size=(3, n_times)).cumsum(1)
    assert_allclose(linalg.stack_lags(x, n_lags), stacked(x, n_lags))
    assert_allclose(linalg.lagged_covariance(x, n_lags), second_moment(stacked(x, n_lags)), rtol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_chunks_and_segments_add_up(seed):
    rng = np.random.default_rng(seed)
    segments = [rng.normal(size=(2, length)) for length in (40, 3, 25)]
    total = linalg.LaggedCovariance(6)
    for segment in segments:
        cuts = np.unique(rng.integers(1, segment.shape[1], size=8))
        for index, chunk in enumerate(np.split(segment, cuts, axis=1)):
            total.update(chunk, new_segment=index == 0)
    rows = np.hstack([stacked(segments[0], 6), stacked(segments[2], 6)])
    assert total.n_samples == rows.shape[1]
    assert_allclose(total.covariance(), second_moment(rows), atol=1e-12)


@pytest.mark.parametrize("n_lags", [3, 13])
def test_lagged_covariance_is_batched_and_differentiable(n_lags):
    x = torch.tensor(np.random.default_rng(0).normal(size=(2, 2, 20)), requires_grad=True)
    expected = [second_moment(stacked(window, n_lags)) for window in x.detach().numpy()]
    assert_allclose(linalg.lagged_covariance(x, n_lags).detach(), expected, atol=1e-12)
    assert torch.autograd.gradcheck(lambda x: linalg.lagged_covariance(x, n_lags), x, fast_mode=True)


def test_integers_and_reversed_views_are_signals_too():
    x = np.random.default_rng(0).integers(-3e4, 3e4, size=(2, 30)).astype(np.int16)[:, ::-1]
    assert_allclose(linalg.lagged_covariance(x, 2), second_moment(stacked(x.astype(float), 2)))


@pytest.mark.parametrize("n_times", [5, 60])
@pytest.mark.parametrize(("dtype", "unit"), [(np.float64, 1), (np.float32, 1e-12)])
def test_shrinkage_agrees_with_scikit_learn(n_times, dtype, unit):
    rng = np.random.default_rng(n_times)
    x = rng.normal(size=(8, 8)) @ rng.normal(size=(8, n_times))
    scaled = (x * unit).astype(dtype)
    cov = linalg.covariance(scaled)
    for amount, estimate in [
        (linalg.ledoit_wolf_amount(scaled), sklearn.covariance.ledoit_wolf),
        (linalg.oas_amount(cov, n_times), sklearn.covariance.oas),
    ]:
        expected, expected_amount = estimate(x.T, assume_centered=True)
        assert amount == pytest.approx(expected_amount, rel=1e-4)
        assert_allclose(linalg.shrink(cov, amount) / unit**2, expected, atol=1e-4)


def test_the_subspace_joins_the_main_components_of_both_matrices():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6))).Q
    signal_cov = rotation * [60, 36, 1, 1, 1, 1] @ rotation.T
    noise_cov = rotation * [1, 50, 41, 4, 2, 2] @ rotation.T
    basis = linalg.principal_subspace(signal_cov, noise_cov)
    assert basis.shape == (6, 3)
    assert_allclose(basis @ basis.T, rotation[:, :3] @ rotation[:, :3].T, atol=1e-12)


def test_lda_agrees_with_scikit_learn():
    rng = np.random.default_rng(0)
    labels = np.arange(90) % 3
    features = rng.normal(size=(90, 4)) @ rng.normal(size=(4, 4)) + rng.normal(size=(3, 4))[labels]
    expected = LinearDiscriminantAnalysis(solver="lsqr").fit(features, labels)
    weight, bias = linalg.lda_weights(expected.means_, expected.covariance_)
    found = torch.tensor(features @ weight.T + bias).softmax(1)
    assert_allclose(found, expected.predict_proba(features), atol=1e-9)


WINDOWS = np.ones((4, 3, 10))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: linalg.class_covariances(WINDOWS, [0, 0, 2, 2]), "Class 1 has no examples"),
        (lambda: linalg.class_covariances(WINDOWS, [0, 0, 0, 0]), "Class 1 has no examples"),
        (lambda: linalg.class_covariances(WINDOWS, [0, 1]), "one integer label"),
        (lambda: linalg.class_covariances(WINDOWS, [0, 1, -1, 1]), "from 0"),
        (lambda: linalg.covariance(WINDOWS * np.inf), "Non-finite"),
        (lambda: linalg.covariance(np.ones(3)), "channels, time"),
        (lambda: linalg.lagged_covariance(np.array([[np.nan, 1, 1, 1]]), 3), "Non-finite"),
        (lambda: linalg.lagged_covariance(WINDOWS, 11), "10 samples"),
        (lambda: linalg.LaggedCovariance(3).covariance(), "No segment"),
        (lambda: linalg.LaggedCovariance(3).update(WINDOWS[0]).update(WINDOWS[0, :2]), "same channels"),
        (lambda: linalg.shrink(np.eye(2), 1.5), "from 0 to 1"),
        (lambda: linalg.csp_filters(np.ones((2, 3, 3)), 4), "4 filters in 3 channels"),
        (lambda: linalg.csp_filters(np.ones((2, 3, 3)), 3), "multiple of 2"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(InputError, match=message):
        call()
