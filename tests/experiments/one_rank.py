"""One of two ranks that share a batch: ``one_rank.py RANK FOLDER``. Without Lightning it starts quickly."""

import sys

import torch
from torch import distributed

from wesn.linalg import across_ranks
from wesn.models import CSPNet, Gate, RateLossGate


def statistics_and_gradients(rows):
    """What the layers make of these rows of one fixed batch."""
    torch.manual_seed(0)
    x, labels, weights = torch.randn(16, 4, 200), torch.arange(16) // 6 % 2, torch.randn(16, 4)
    noise, scores = torch.randn(2, 16, 4)
    mix, net = torch.eye(4, requires_grad=True), CSPNet(4, 2, 200, sfreq=100)
    gate, published = Gate(4, 200, 0.25), RateLossGate(4, 200, 0.1)
    with across_ranks():
        loss = torch.nn.functional.cross_entropy(net(mix @ x[rows], labels[rows]), labels[rows])
        logits = gate._logits(scores[rows] @ mix, noise[rows])
        published._logits(scores[rows] @ mix, noise[rows])
        cut = gate.cut_for(scores[rows])
    losses = (loss, (logits.sigmoid() * weights[rows]).mean(), published.penalty())
    gradients = [torch.autograd.grad(one, mix)[0] for one in losses]
    return {"covariances": net.csp.csps[0].class_means, "cut": cut, "gradients": torch.stack(gradients)}


def as_rank(rank, folder):
    distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    torch.save(statistics_and_gradients(slice(8 * rank, 8 * rank + 8)), f"{folder}/{rank}.pt")


if __name__ == "__main__":
    as_rank(int(sys.argv[1]), sys.argv[2])
