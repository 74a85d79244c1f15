import pytest
import torch

from wesn.models import DSF, Compander, Gate


@pytest.mark.parametrize("rate", [0.25, 0.5, 1.0])
def test_a_training_sample_is_hard_and_holds_the_rate(rate):
    gate = Gate(4, 100, rate)
    sent, _ = gate(torch.randn(64, 4, 100))
    assert set(sent.unique().tolist()) <= {0, 1}
    assert sent.mean(0).tolist() == [rate] * 4
    (sent * torch.randn(64, 4)).sum().backward()
    assert gate.scorer.summary[0].filters.weight.grad.abs().sum() > 0


def test_calibration_cuts_at_the_rate():
    gate, windows = Gate(4, 100, 0.3).eval(), torch.randn(200, 4, 100)
    gate.calibrate(gate.scores(windows))
    assert (gate.scores(windows) >= gate.cut).float().mean(0).tolist() == pytest.approx([0.3] * 4)


def test_feedback_takes_ten_words_up_and_one_down():
    traffic = Gate(4, 480, 0.5).traffic()
    assert traffic.words_sent().tolist() == [10, 10, 10, 10, 4]
    assert traffic.words_received().tolist() == [1, 1, 1, 1, 40]
    assert traffic.operations.tolist() == [10 * 17 * 464 + 20 * 10] * 4 + [40 * 50 + 50 * 4]


def test_dsf_starts_as_the_identity():
    x = torch.randn(2, 3, 50)
    assert torch.equal(DSF(3)(x), x)


def test_the_compander_shrinks_a_gain_by_its_strength():
    x = torch.randn(2, 3, 50)
    torch.testing.assert_close(Compander(0.75)(16 * x), 2 * Compander(0.75)(x))
