"""The subjects and the scores that the blink studies share."""

import logging
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from wesn.datamodules import PhysioNet, SimulatedEvents
from wesn.errors import require
from wesn.experiments.studies.base import Data, Row, Study
from wesn.experiments.studies.blink_cases import MIN_CLEAN_S, AddedBlinks, Case, added_blinks, recorded_blinks
from wesn.progress import track
from wesn.recordings import EventSimulator, Recording
from wesn.reports.study import Axis

log = logging.getLogger(__name__)

OVER_1_HZ = (1.0, np.inf)
SCORES = (Axis("ser_db", "SER: EEG kept (dB)"), Axis("arr_db", "ARR: blink removed (dB)"))
_SIMULATOR = EventSimulator("biosemi64", 160, seizures_per_hour=0, chewing_per_hour=0, movements_per_hour=0)


@dataclass
class BlinkStudy(Study):
    """What the three share.

    Args:
        runs: PhysioNet's runs. The first has the recorded blinks, and all give the clean EEG.
        duration_s: The most clean EEG that blinks are added to, and the length of a simulated run.
        seed: Of the added blinks' times.
    """

    runs: Sequence[Literal[3, 4, 7, 8, 11, 12]] = (4, 8, 11, 12)  # denoise's settings come from 3 and 7
    duration_s: float = 120
    seed: int = 0

    source = "Somers and Bertrand (2016), section IV"

    def __post_init__(self) -> None:
        self._require_some("runs")
        require(MIN_CLEAN_S <= self.duration_s < np.inf, f"study.duration_s must be {MIN_CLEAN_S:g} or more.")
        require(self.seed >= 0, f"study.seed must be zero or more, got {self.seed}.")

    def origin(self, data: Data) -> str:
        eeg = "Real EEG: PhysioNet's motor data (Schalk et al. 2004)." if data.path else "Simulated EEG."
        return f"{eeg} Added blinks are planted: a subject's mean blink, on its EEG between blinks."

    def rows(self, data: Data) -> Iterator[Row]:
        if data.path:
            sources = PhysioNet(data.path, runs=self.runs, test_runs=()).sources()
        else:
            sources = SimulatedEvents(_SIMULATOR, data.n_simulated, len(self.runs), self.duration_s).sources()
        for name, own in track(data.by_subject(sources), "subjects"):
            yield from ({"unit": name, **row} for row in self._measure(name, [x.read() for x in own]))

    @abstractmethod
    def _measure(self, subject: str, recordings: list[Recording]) -> Iterator[Row]:
        """One subject's rows."""

    def _added(self, subject: str, recordings: list[Recording]) -> AddedBlinks | None:
        if not (added := added_blinks(recordings, self.duration_s, self.seed)):
            log.warning("%s gets no added blinks: it has too few, or too little EEG without any.", subject)
        return added

    def _cases(self, subject: str, recordings: list[Recording]) -> Iterator[tuple[str, Case]]:
        if added := self._added(subject, recordings):
            yield "added blinks", added.case()
        if recorded := recorded_blinks(recordings[0]):
            yield "recorded blinks", recorded
        else:
            log.warning("%s has too few large blinks to be scored.", recordings[0].name)


def scores(case: Case, removed: np.ndarray, band_hz: tuple[float, float] | None = OVER_1_HZ) -> Row:
    return dict(zip(("ser_db", "arr_db"), case.scores_db(removed, band_hz), strict=True))
