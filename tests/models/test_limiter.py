from fractions import Fraction

import pytest
import torch

from wesn.models import Gate, RateLimiter


def empty(n_nodes):
    return {"tokens": torch.zeros(1, n_nodes), "threshold": torch.zeros(1, n_nodes)}


@pytest.mark.parametrize("rate", ["0.01", "0.1", "0.25", "0.3", "1/3", "0.5", "0.7", "0.999", "1"])
def test_no_stream_ever_exceeds_the_rate(rate):
    exact, n = Fraction(rate), 2000
    time = torch.arange(n)
    hostile = [time * 1e9, -time * 1e9, (time // 97 % 2 - 0.5) * 1e6, time + torch.inf, time + torch.nan]
    random = torch.randn(n, 20).cumsum(0) * torch.logspace(-2, 3, 20)
    scores = torch.cat([torch.stack(hostile, 1), random], 1)
    totals = RateLimiter(float(exact))(scores, empty(25))[0].long().cumsum(0)
    assert (totals * exact.denominator <= (time[:, None] + 1) * exact.numerator).all()
    assert totals[-1, 3].item() >= exact * n - 1
    assert (totals[100:] - totals[:-100]).max() <= float(100 * exact) + 10


@pytest.mark.parametrize("drift", [-4, 0, 4])
def test_a_drifting_stream_still_spends_its_budget(drift):
    scores = torch.randn(2000, 4) + drift * torch.linspace(0, 2, 2000).clamp_max(1)[:, None]
    sent = RateLimiter(0.3)(scores, empty(4))[0]
    assert (sent.mean(0) > 0.26).all()
    late = scores[1200:]
    assert late[sent[1200:] == 1].mean() > late.mean() + 0.8  # and spends it on the best windows


def test_batches_and_parallel_streams_give_the_same_decisions():
    gate, windows = Gate(3, 100, 0.4).eval(), torch.randn(30, 3, 100)
    gate.calibrate(windows)
    whole, _ = gate(windows)
    first, state = gate(windows[:11])
    assert torch.equal(whole, torch.cat([first, gate(windows[11:], state)[0]]))
    state = None
    for window, other, expected in zip(windows, windows.flip(0), whole, strict=True):
        sent, state = gate(torch.stack([window, other]), state, parallel=True)
        assert torch.equal(sent[0], expected)
    assert 0 < whole.mean() <= 0.4
