"""Dividing whole recordings into training, validation and test sets, for a detector under a ``Trainer``."""

from typing import TYPE_CHECKING

import numpy as np

from wesn.datamodules.splits import Trial, Unit, hold_out
from wesn.recordings.scanning import DetectionProtocol

if TYPE_CHECKING:
    from wesn.datamodules.base import WindowDataModule


def split_recordings(data: "WindowDataModule", protocol: DetectionProtocol) -> dict[str, list[int]]:
    """The indices of the recordings in each split, for ``data`` as its ``continuous`` gives it."""
    # Each recording stands as one trial, whose class is whether it has an event, so that splits share those.
    recordings = [
        Trial(subject, index, 0, str(bool(protocol.cues(recording))))
        for index, (subject, recording) in enumerate(zip(data.owners, data.recordings, strict=True))
    ]
    rng = np.random.default_rng(data.split_seed)
    unit: Unit = "subject" if data.split_by == "subject" else "run"
    named = {x for x in recordings if x.subject in (data.test_subjects or ())}
    test = named or hold_out(recordings, unit, data.test_fraction, rng)
    rest = [x for x in recordings if x not in test]
    val = hold_out(rest, "run", data.val_fraction, rng) if len(rest) > 2 else set()
    splits = {"train": set(rest) - val, "val": val or set(rest), "test": test}
    return {name: [x.run for x in sorted(members)] for name, members in splits.items()}
