import pytest
import torch

from tests.plain_msfbcnn import PlainMSFBCNN
from wesn import InputError
from wesn.models import MSFBCNN


def by_layer(tensors):
    return {name.replace(".weight", ""): tensor for name, tensor in tensors}


def twins(n_chans, n_times, kernel_sizes, dtype):
    fast = MSFBCNN(n_chans, 3, n_times, kernel_sizes, dropout=0).to(dtype)
    plain = PlainMSFBCNN(n_chans, 3, n_times, kernel_sizes, dropout=0).to(dtype)
    sources = by_layer(fast.named_parameters())
    with torch.no_grad():
        for name, target in by_layer(plain.named_parameters()).items():
            sources[name] += 0.1 * torch.randn_like(sources[name])
            target.copy_(sources[name].view_as(target))
    return fast, plain


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 2e-4)])
@pytest.mark.parametrize(
    ("n_chans", "n_times", "kernel_sizes"),
    [
        (4, 480, (65, 41, 27, 17)),
        (1, 75, (65, 41, 27, 17)),
        (3, 211, (64, 40, 26, 16)),
        (2, 80, (201, 3)),
        (2, 90, (1,)),
    ],
)
def test_equals_the_plain_network(n_chans, n_times, kernel_sizes, dtype, tolerance):
    torch.manual_seed(0)
    fast, plain = twins(n_chans, n_times, kernel_sizes, dtype)
    for training, n in ((True, 5), (True, 2), (False, 5), (False, 2)):
        x = torch.randn(n, n_chans, n_times, dtype=dtype).cumsum(-1) / 5 + 0.7
        results = []
        for model in (fast, plain):
            model.train(training).zero_grad()
            leaf = x.clone().requires_grad_()
            logits = model(leaf)
            torch.nn.functional.cross_entropy(logits, torch.arange(n) % 3).backward()
            gradients = by_layer((name, p.grad.flatten()) for name, p in model.named_parameters())
            results.append({"logits": logits, "input": leaf.grad, **gradients, **dict(model.named_buffers())})
        torch.testing.assert_close(*results, atol=tolerance, rtol=tolerance)


def test_has_the_published_parameter_count():
    assert sum(p.numel() for p in MSFBCNN(44, 4, 1125).parameters()) == 4444 + 400 * 44


def test_a_silent_batch_gives_finite_gradients():
    model, x = MSFBCNN(3, 2, 120), torch.zeros(4, 3, 120, requires_grad=True)
    model(x).sum().backward()
    assert all(tensor.grad.isfinite().all() for tensor in (x, *model.parameters()))


def test_refuses_a_short_or_misshapen_window():
    with pytest.raises(InputError, match="too short"):
        MSFBCNN(4, 2, 74)
    with pytest.raises(InputError, match=r"\(batch, 4, 100\)"):
        MSFBCNN(4, 2, 100)(torch.zeros(2, 5, 100))
