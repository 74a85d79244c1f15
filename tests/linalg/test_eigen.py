import numpy as np
import pytest
import scipy.linalg
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

from wesn.errors import InputError
from wesn.linalg import covariance, gevd


def signals(seed, n_channels=5, n_times=40, batch=()):
    rng = np.random.default_rng(seed)
    mixing = rng.normal(size=(2, *batch, n_channels, n_channels)) + 3 * np.eye(n_channels)
    return torch.tensor(mixing @ rng.normal(size=(2, *batch, n_channels, n_times)))


def average_reference(x):
    return x - x.mean(-2, keepdim=True)


def gate(x):
    return x * torch.tensor([1, 0, 1, 1, 0], dtype=x.dtype)[:, None]


def few_samples(x):
    return x[..., :3]


def gate_then_reference(x):
    return torch.cat([average_reference(x[..., :4, :]), 0 * x[..., 4:, :]], dim=-2)


SINGULAR = [average_reference, gate, few_samples, gate_then_reference]


@pytest.mark.parametrize("seed", range(5))
def test_a_batch_agrees_with_scipy(seed):
    a, b = covariance(signals(seed, n_channels=3 + 2 * seed, batch=(3,))).numpy()
    a = a - 10 * np.eye(a.shape[-1])  # the first matrix need not be definite
    values, vectors = gevd(a, b, 3)
    assert isinstance(vectors, np.ndarray)
    for index in range(3):
        expected_values, expected = scipy.linalg.eigh(a[index], b[index])
        expected = expected[:, :-4:-1]
        expected *= np.sign(expected[np.abs(expected).argmax(0), range(3)])
        assert_allclose(values[index], expected_values[:-4:-1], rtol=1e-8)
        assert_allclose(vectors[index], expected, atol=1e-7)


@pytest.mark.parametrize("spoil", SINGULAR)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-3)])
def test_singular_data_is_solved_in_its_rank(spoil, dtype, tolerance):
    a, b = covariance(spoil(signals(0))).numpy()
    basis = scipy.linalg.orth(b)
    rank = basis.shape[1]
    expected_values, expected = scipy.linalg.eigh(basis.T @ a @ basis, basis.T @ b @ basis)
    values, vectors = gevd(*covariance(spoil(signals(0).to(dtype))))
    assert values.dtype == dtype
    assert_allclose(values[:rank], expected_values[::-1], rtol=tolerance)
    assert_allclose(vectors[:, :rank].abs(), np.abs(basis @ expected[:, ::-1]), atol=tolerance)
    assert not values[rank:].any()
    assert not vectors[:, rank:].any()


def test_one_batch_may_mix_ranks():
    x = signals(1)
    covs = covariance(torch.stack([x, gate(x), average_reference(x), 0 * x], dim=1))
    values, vectors = gevd(*covs, 2)
    for index in range(4):
        assert_close((values[index], vectors[index]), gevd(*covs[:, index], 2))


@pytest.mark.parametrize("spoil", [torch.clone, *SINGULAR])
def test_gradcheck(spoil):
    x = signals(2, n_times=8).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: gevd(*covariance(spoil(x)), 2), x)


def span_loss(a, b, n_components):
    values, vectors = gevd(a, b, n_components)
    probe = torch.arange(25.0, dtype=a.dtype).reshape(5, 5).sin()
    return (vectors @ vectors.mT * probe).sum() + values.square().sum()


@pytest.mark.parametrize(("spectrum", "n_components"), [([3, 3, 1, 1, 1], 2), ([4, 2, 2, 2, 2], 1)])
def test_gradients_are_right_at_repeated_eigenvalues(spectrum, n_components):
    root = torch.linalg.cholesky(covariance(signals(3)[0]))
    pair = torch.stack([root * torch.tensor(spectrum) @ root.T, root @ root.T]).requires_grad_()
    assert torch.autograd.gradcheck(lambda pair: span_loss(*pair, n_components), pair)
    single = pair.detach().float().requires_grad_()
    (expected,) = torch.autograd.grad(span_loss(*pair, n_components), pair)
    (found,) = torch.autograd.grad(span_loss(*single, n_components), single)
    assert_close(found.double(), expected, atol=1e-4 * float(expected.abs().max()), rtol=0)


@pytest.mark.parametrize("spoil", [torch.clone, *SINGULAR])
@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_float32_gradients_equal_float64_in_volts_and_microvolts(spoil, unit):
    def gradient(dtype, unit):
        x = signals(4).to(dtype).requires_grad_()
        values, vectors = gevd(*covariance(spoil(x * unit)), 2)
        return torch.autograd.grad(values.log().sum() + (unit * vectors).sum(), x)[0].double()

    expected = gradient(torch.float64, 1.0)
    assert_close(gradient(torch.float32, unit), expected, atol=1e-3 * float(expected.abs().max()), rtol=0)


def test_channels_in_different_units_keep_their_rank():
    x = signals(5).float()
    units = torch.tensor([1e-6, 1e-6, 1, 1, 1e-3])[:, None]
    assert_close(gevd(*covariance(x * units))[0], gevd(*covariance(x))[0], rtol=1e-3, atol=0)


def test_autocast_changes_nothing():
    x = signals(6).float()
    with torch.autocast("cpu", dtype=torch.bfloat16):
        found = gevd(*covariance(x), 2)
    assert_close(found, gevd(*covariance(x), 2), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("a", "b", "n_components", "message"),
    [
        (np.eye(3), np.eye(3), 4, "4 components .* 3 channels"),
        (np.eye(3), np.eye(3), 0, "1 to 3"),
        (np.eye(3), np.eye(2), 1, "one shape"),
        (np.eye(3), np.eye(1), 1, "one shape"),
        (np.ones((3, 2)), np.eye(3), 1, "square"),
        (np.eye(3) * np.nan, np.eye(3), 1, "Non-finite"),
        (np.eye(2), np.diag([1.0, -1.0]), 1, "positive semidefinite"),
    ],
)
def test_bad_input_is_explained(a, b, n_components, message):
    with pytest.raises(InputError, match=message):
        gevd(a, b, n_components)
