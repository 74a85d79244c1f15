import pytest
import torch

import wesn.models as m
from wesn.models.faults import Faults
from wesn.network import Layout, Node

N_TIMES = 120
LAYOUT = Layout(tuple("abcdefghi"))
NODES = [Node(("a", "b"), "c"), Node(("d", "e"), "f"), Node(("g", "h"), "i")]


def network(scorer=None, **parts):
    n_signals, n_times = (1, N_TIMES // 2) if "encoder" in parts else (2, N_TIMES)
    gate = scorer and m.Gate(3, n_times, 0.5, scorer(3, n_times, n_signals))
    decoder = m.MSFBCNN(3 * n_signals, 2, n_times, pool_length=30)
    return m.SensorNetwork(LAYOUT, NODES, N_TIMES, decoder, gate, **parts).eval()


@pytest.mark.parametrize("scorer", [m.DistributedScorer, m.FeedbackScorer])
@pytest.mark.parametrize("fuses", [False, True])
def test_a_node_learns_of_another_only_through_counted_messages(scorer, fuses):
    parts = {"encoder": m.Fusion([2] * 3, N_TIMES, 1, 2)} if fuses else {}
    model, windows = network(scorer, scaler=m.Compander(), **parts), torch.randn(40, 9, N_TIMES)
    model.gate.calibrate(model.sense(windows))
    changed = windows.clone()
    changed[:, :3] = 50 * torch.randn(40, 3, N_TIMES).cumsum(-1)
    others = slice(1 if fuses else 2, None)
    assert torch.equal(model.sense(windows)[:, others], model.sense(changed)[:, others])

    messages = []
    if scorer is m.FeedbackScorer:
        assert not torch.equal(model(windows).sent[:, 1:], model(changed).sent[:, 1:])
        # Hold the fusion centre's replies fixed: they must be all that lets the first node matter.
        model.gate.scorer.fusion.register_forward_hook(
            lambda _, heard, reply: messages.append((heard[0], reply)) or messages[0][1]
        )
    (before, traffic), (after, _) = (model.process(x, {}) for x in (windows, changed))
    assert torch.equal(before.sent[:, 1:], after.sent[:, 1:])
    summaries, replies = messages[0] if messages else (torch.empty(0),) * 2
    assert traffic.words_sent("summary").sum() == summaries.numel()
    assert traffic.words_sent("decision").sum() == replies.numel()
    assert traffic.words_sent("signal").sum() == before.sent.sum() * model.sense(windows)[0].numel() / 3


def test_the_centralised_scorer_pays_for_every_window():
    traffic = network(m.CentralizedScorer).traffic([1, 2, 3], 10)
    assert traffic.words_sent().tolist() == [10 * 2 * N_TIMES] * 3 + [0]


def test_fusion_sends_fewer_and_shorter_words():
    model = network(encoder=m.Fusion([2] * 3, N_TIMES, 1, 2, word_bits=4), scaler=m.Compander())
    assert len(model.sense(30 * torch.randn(20, 9, N_TIMES)).unique()) <= 2**4
    assert sum(model.traffic([1] * 3, 1).bits(32).values()) == 3 * (N_TIMES // 2) * 4


def test_a_line_relays_every_message():
    traffic = network(m.FeedbackScorer, parents=[0, 1]).traffic([1, 1, 1], 1)
    up = 2 * N_TIMES + 10
    assert traffic.words_sent().tolist() == [3 * up + 2, 2 * up + 1, up, 3]
    assert traffic.words_received().tolist() == [2 * up + 3, up + 2, 1, 3 * up]


@pytest.mark.parametrize("fault", ["noisy", "dead", "lost"])
def test_faults_strike_whole_nodes_at_their_chance(fault):
    model, windows = network(), torch.randn(1000, 9, N_TIMES)
    clean = model.transmit(windows, {})[0]
    model.faults = Faults(**{fault: 0.25})
    received, sent, _ = model.transmit(windows, {})
    struck = (received != clean).any(-1)
    assert torch.equal(struck[:, ::2], struck[:, 1::2])
    assert struck.float().mean() == pytest.approx(0.25, abs=0.03)
    assert received[struck].std() == pytest.approx(3**0.5 if fault == "noisy" else 0, abs=0.1)
    assert sent.all()
