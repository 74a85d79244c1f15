import numpy as np
import pytest
import torch
from sklearn.feature_selection import mutual_info_classif

from wesn.errors import InputError
from wesn.selection import rank_by_information


@pytest.mark.parametrize("seed", range(3))
def test_the_order_is_the_planted_one_and_scikit_learns(seed):
    rng = np.random.default_rng(seed)
    labels = rng.integers(3, size=1500)
    features = rng.standard_normal((1500, 4)) + labels[:, None] * [0.6, 0, 2, 1.1]
    expected = np.argsort(-mutual_info_classif(features, labels, random_state=0)).tolist()
    assert rank_by_information(features, labels) == expected == [2, 3, 0, 1]
    assert rank_by_information(torch.tensor(features).exp() * 1e-12, torch.tensor(labels)) == expected


def test_features_count_jointly_and_flat_ones_for_nothing():
    rng = np.random.default_rng(0)
    labels = rng.integers(2, size=600)
    features = rng.standard_normal((600, 3, 2))
    features[:, 0] = 1
    features[:, 1, 0] += 0.7 * labels
    features[:, 2, 1] = 0.3 * features[:, 2, 1] + (2 * labels - 1) * features[:, 2, 0]
    assert rank_by_information(features, np.array(["left", "right"])[labels]) == [2, 1, 0]


@pytest.mark.parametrize(
    ("features", "labels", "message"),
    [
        (np.ones((4, 2)), [0, 1], "got"),
        (np.ones((4, 2)), [0, 0, 0, 0], "two classes"),
        (np.ones((4, 2)), [0, 0, 0, 1], "Class 1 has 1"),
        (np.full((4, 2), np.nan), [0, 0, 1, 1], "finite"),
    ],
)
def test_bad_input(features, labels, message):
    with pytest.raises(InputError, match=message):
        rank_by_information(features, labels)
