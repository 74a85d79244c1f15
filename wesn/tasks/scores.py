"""How well a stream of windows was decoded."""

from typing import Any

import torch
from scipy.stats import binomtest
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.functional.classification import binary_auroc
from torchmetrics.utilities import dim_zero_cat


class DecodingScores(Metric):
    """Loss, accuracy and AUC. It keeps every window's outcome, for the report."""

    full_state_update = False
    FIELDS = ("logits", "labels", "subjects", "sent")

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        for name in self.FIELDS:
            self.add_state(name, [], dist_reduce_fx="cat")

    def update(self, logits: Tensor, labels: Tensor, subjects: Tensor, sent: Tensor) -> None:
        for name, values in zip(self.FIELDS, (logits.float(), labels, subjects, sent.float()), strict=True):
            getattr(self, name).append(values)

    def outcomes(self) -> dict[str, Tensor]:
        return {name: dim_zero_cat(getattr(self, name)) for name in self.FIELDS}

    def compute(self) -> dict[str, Tensor]:
        logits, labels, *_ = self.outcomes().values()
        scores = {
            "loss": torch.nn.functional.cross_entropy(logits, labels),
            "accuracy": (logits.argmax(1) == labels).float().mean(),
        }
        if len(present := labels.unique()) > 1:  # one class against the rest, averaged
            probabilities = logits.softmax(1)
            scores["auc"] = torch.stack(
                [binary_auroc(probabilities[:, c], labels == c) for c in present]
            ).mean()
        return scores


def accuracy_interval(accuracy: float, n_trials: int) -> tuple[float, float]:
    """Wilson's 95% interval. It counts trials, because the windows of one trial are not independent."""
    low, high = binomtest(round(accuracy * n_trials), n_trials).proportion_ci(method="wilson")
    return min(float(low), accuracy), max(float(high), accuracy)
