"""How well a detector's strength finds the marked events."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d

from wesn.datamodules.excerpts import Excerpt
from wesn.recordings.quality import runs

Scanned = Sequence[tuple[Excerpt, np.ndarray]]  # each with the strength at every sample of its recording

DAY_S = 86400


@dataclass(frozen=True)
class Alarms:
    """Sensitivity and false alarms at every threshold at once, by the rules of Dan (2022, section 2.2.2).

    An event is found if its peak reaches the threshold. A background sample starts a false alarm at the
    thresholds above its ``low``, the highest strength just before it, and up to its own, its ``high``.
    """

    peaks: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    days: float

    @staticmethod
    def of(scanned: Scanned, merge_s: float) -> "Alarms":
        """False alarms less than ``merge_s`` apart count as one."""
        parts = []
        for excerpt, strength in scanned:
            sfreq, false = excerpt.recording.sfreq, np.where(excerpt.background, strength, 0)
            size = max(round(merge_s * sfreq), 1)
            recent = maximum_filter1d(false, size, mode="constant", origin=(size - 1) // 2)
            starts = np.flatnonzero(false > (before := np.r_[np.float32(0), recent[:-1]]))
            peaks = np.array([strength[start:stop].max() for start, stop in excerpt.events])
            days = (excerpt.negatives() | excerpt.mask()).sum() / sfreq / DAY_S
            parts.append(Alarms(peaks, before[starts], false[starts], float(days)))
        return Alarms.pooled(parts)

    @staticmethod
    def pooled(parts: Sequence["Alarms"]) -> "Alarms":
        peaks, lows, highs = (
            np.sort(np.concatenate([getattr(part, name) for part in parts], dtype=float))
            for name in ("peaks", "lows", "highs")
        )
        return Alarms(peaks, lows, highs, sum(part.days for part in parts))

    def sensitivity(self, threshold: float) -> float:
        return float((self.peaks >= threshold).mean())

    def per_day(self, thresholds: float | np.ndarray) -> np.ndarray:
        return (np.searchsorted(self.lows, thresholds) - np.searchsorted(self.highs, thresholds)) / self.days

    def curve(self) -> tuple[np.ndarray, np.ndarray]:
        """Each sensitivity that can be reached, ascending, and its false alarms per day.

        At a very low threshold all alarms merge into one, so a rate is the highest on the way down to it.
        """
        reached = self.peaks[self.peaks > 0][::-1]
        worst = np.r_[np.maximum.accumulate(self.per_day(self.highs)[::-1])[::-1], 0]
        return np.arange(1, len(reached) + 1) / len(self.peaks), worst[np.searchsorted(self.highs, reached)]

    def per_day_at(self, sensitivity: float) -> float | None:
        """False alarms per day at a sensitivity; None if no threshold reaches it."""
        reached, per_day = self.curve()
        return next((float(rate) for rate in per_day[reached >= sensitivity - 1e-9]), None)

    def threshold_for(self, sensitivity: float) -> float:
        """The threshold that finds this share of the events, lowered halfway to the next false alarm."""
        peaks = self.peaks[self.peaks > 0]
        if not len(peaks):
            return 1.0
        weakest = peaks[-int(np.ceil(sensitivity * len(peaks) - 1e-9))]
        alarms = np.setdiff1d(self.highs, self.lows)  # the tops, without the steps that lead up to them
        return float(np.sqrt(weakest * alarms[alarms < weakest].max(initial=weakest / 4)))


def sample_auc(scanned: Scanned) -> float:
    """The chance that a sample of an event is stronger than one outside; NaN if there is none outside."""
    positives = np.concatenate([strength[excerpt.mask()] for excerpt, strength in scanned])
    negatives = np.sort(np.concatenate([strength[excerpt.negatives()] for excerpt, strength in scanned]))
    below, not_above = (np.searchsorted(negatives, positives, side).mean() for side in ("left", "right"))
    return float((below + not_above) / 2 / len(negatives)) if len(negatives) else np.nan


def szcore_counts(scanned: Scanned) -> np.ndarray:
    """Events, those found, false alarms and days by SzCORE's rules, for strengths in thresholds."""
    from timescoring.annotations import Annotation
    from timescoring.scoring import EventScoring

    counts = np.zeros(4)
    for excerpt, strength in scanned:
        scored, sfreq = excerpt.negatives() | excerpt.mask(), excerpt.recording.sfreq
        reference, found = (
            Annotation([tuple(span) for span in runs(mask) / sfreq], sfreq, len(mask))
            for mask in (excerpt.mask(), (strength >= 1) & scored)
        )
        scores = EventScoring(reference, found)
        counts += (scores.refTrue, scores.tp, scores.fp, scored.sum() / sfreq / DAY_S)
    return counts


def szcore(counts: np.ndarray) -> dict[str, float]:
    n_events, n_found, n_false, days = counts.tolist()
    return {
        "szcore_sensitivity": n_found / n_events,
        "szcore_precision": n_found / max(n_found + n_false, 1),
        "szcore_f1": 2 * n_found / (n_found + n_false + n_events),
        "szcore_false_alarms_per_day": n_false / days,
    }
