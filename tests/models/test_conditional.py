from itertools import combinations, permutations

import numpy as np
import pytest
import torch

from wesn import InputError
from wesn.models import ConditionalSelector
from wesn.selection.trees import _solve_exactly, place_tree


def permitted(choice, parents, linkable, clashing):
    linked = all(linkable[choice[child], choice[parent]] for child, parent in enumerate(parents, 1))
    return linked and not any(clashing[a, b] for a, b in combinations(choice, 2))


@pytest.mark.parametrize("seed", range(12))
def test_placing_a_tree_agrees_with_trying_everything(seed):
    rng = np.random.default_rng(seed)
    parents, scores = [rng.integers(k) for k in range(1, 4)], rng.standard_normal((4, 7))
    linkable, clashing = (np.triu(rng.random((7, 7)) < share, 1) for share in (0.4, 0.2))
    rules = (parents, linkable | linkable.T, clashing | clashing.T | np.eye(7, dtype=bool))
    valid = [choice for choice in permutations(range(7), 4) if permitted(choice, *rules)]
    best = max(valid, key=lambda choice: scores[range(4), choice].sum(), default=None)
    found, exact = place_tree(scores, *rules), _solve_exactly(scores, *rules)
    assert (found if found is None else tuple(found)) == best
    assert tuple(exact) in valid if valid else exact is None


@pytest.mark.parametrize("tree", ["star", "line", [0, 0, 1, 1]])
def test_samples_and_choices_keep_to_the_limit_whatever_the_logits(tree):
    points = np.random.default_rng(0).uniform(0, 0.2, (40, 2))
    distances = np.linalg.norm(points[:, None] - points, axis=-1)
    clashes = np.argwhere(np.triu(distances < 0.02, 1)).tolist()
    selector = ConditionalSelector(40, 5, distances, clashes, tree, max_link_m=0.08, end_temperature=1e-4)
    for _ in range(10):
        selector.logits.data = 30 * torch.randn(5, 40)
        assert permitted(
            selector.eval().chosen.tolist(), selector.parents, distances <= 0.08, distances < 0.02
        )
    selector.train().anneal(1)
    samples = selector.weights(200).argmax(-1).numpy()
    assert (distances[samples[:, 1:], samples[:, selector.parents]] <= 0.08).all()


def test_refuses_what_cannot_be_worn():
    with pytest.raises(InputError, match="Raise model.selector.max_link_m"):
        ConditionalSelector(4, 3, np.ones((4, 4)))
    with pytest.raises(InputError, match="earlier node"):
        ConditionalSelector(4, 3, np.zeros((4, 4)), tree=[0, 2])


def test_a_settled_choice_has_finite_gradients_in_float16():
    places = np.linspace(0, 1, 30)
    selector = ConditionalSelector(30, 3, abs(places[:, None] - places))
    selector.anneal(1)
    selector.logits.data[0, 3] += 8
    with torch.autocast("cpu", torch.float16):
        selected = selector(torch.randn(32, 30, 50))
    selected.float().square().mean().backward()
    assert selector.logits.grad.isfinite().all()
