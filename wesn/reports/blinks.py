"""The figure of a blink removal: the EEG before and after."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from wesn.filters.blink_times import AFTER_S, BEFORE_S
from wesn.recordings import Recording
from wesn.reports.drawing import BLUE, ORANGE, new_figure

_SHOWN_S = 10.0
_N_CHANNELS = 6


def blink_figure(recording: Recording, removed: np.ndarray, peaks: np.ndarray, caption: str) -> Figure:
    """Some seconds of channels from the most changed to the least, and their mean around the blinks."""
    sfreq, n_times = recording.sfreq, removed.shape[1]
    order = np.argsort([-np.linalg.norm(row) for row in removed], kind="stable")
    # The squaring favours the most changed channels.
    rows = order[np.unique((np.linspace(0, 1, _N_CHANNELS) ** 2 * (len(order) - 1)).round().astype(int))]
    width = min(round(_SHOWN_S * sfreq), n_times)
    start = int(np.clip(peaks[len(peaks) // 2] - width // 2, 0, n_times - width)) if len(peaks) else 0
    stretch = start + np.arange(width)
    offsets = np.arange(-round((BEFORE_S + 0.3) * sfreq), round((AFTER_S + 0.3) * sfreq))

    figure, (left, right) = new_figure(11, 5.5, n_columns=2, sharey=True, width_ratios=(4, 1))
    spacing_uv = max(0.8 * np.ptp(recording.signals[rows[0], stretch]), 1)
    levels = -spacing_uv * np.arange(len(rows))
    panels = [(left, stretch / sfreq, stretch[None])]
    if len(peaks):
        panels.append((right, offsets / sfreq, (peaks[:, None] + offsets).clip(0, n_times - 1)))
    for axes, times, samples in panels:
        for row, level in zip(rows, levels, strict=True):
            before = recording.signals[row][samples].mean(0)
            after = before - removed[row][samples].mean(0)
            for trace, colour in ((before, ORANGE), (after, BLUE)):
                axes.plot(times, trace - np.median(after) + level, color=colour, linewidth=0.8)
    left.set_yticks(levels, [recording.layout.channels[row] for row in rows], parse_math=False)
    left.set(xlabel="Time (s)", ylabel=f"{spacing_uv:.0f} µV between channels")
    left.margins(x=0)
    left.legend(["before", "after"], loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    right.set(xlabel="Time from the peak (s)", title=f"Mean of {len(peaks)} blinks")
    figure.suptitle(f"{Path(recording.name).name}: {caption}", parse_math=False)
    return figure
