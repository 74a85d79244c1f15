"""The motor imagery of BCI Competition IV, data sets 2a and 2b (Tangermann et al. 2012)."""

import logging
import re
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from wesn.datamodules.base import WindowDataModule
from wesn.datamodules.moabb import MoabbRuns
from wesn.datamodules.sources import Source
from wesn.datamodules.splits import Unit
from wesn.errors import require, require_known
from wesn.recordings import Event, ReadOptions, Recording
from wesn.recordings.annotations.codes import REJECTED, gdf_cue
from wesn.recordings.discovery import find_recordings
from wesn.recordings.formats.matlab import load_variables
from wesn.recordings.side_files import true_labels_file

log = logging.getLogger(__name__)


class _DataSet(NamedTuple):
    letter: str  # that starts the name of each subject and file
    moabb_name: str
    classes: list[str]  # in the order of their cues, under MOABB's names
    electrodes: list[str]  # in the files' order, if the files leave most of them unnamed


_DATA_SETS = {
    "2a": _DataSet(
        "A",
        "BNCI2014_001",
        ["left_hand", "right_hand", "feet", "tongue"],
        "Fz FC3 FC1 FCz FC2 FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CP1 CPz CP2 CP4 P1 Pz P2 POz".split(),  # noqa: SIM905
    ),
    "2b": _DataSet("B", "BNCI2014_004", ["left_hand", "right_hand"], []),
}


class BCICompetitionIV(WindowDataModule):
    """Imagined movements of nine subjects. The competition's evaluation sessions are the test set."""

    def __init__(
        self,
        dataset: Literal["2a", "2b"] = "2a",
        path: str | None = None,
        subjects: list[int] | None = None,
        classes: list[str] | None = None,
        keep_rejected: bool = False,
        window_s: float = 4.0,
        split_by: Unit = "trial",
        **kwargs: Any,
    ) -> None:
        """
        Args:
            dataset: 2a has 22 electrodes and four classes; 2b has three bipolar channels and two.
            path: A folder with files such as A01T.gdf or B0101T.gdf, and the evaluation sessions' true
                labels, such as A01E.mat. Default: download the data through MOABB.
            subjects: Subject numbers, from 1 to 9. Default: all that are found.
            classes: Some of left_hand, right_hand, feet and tongue. Default: all of the data set's.
            keep_rejected: Also use the trials that the data's authors marked as artefacts.
            window_s: Length of the window.
            split_by: How validation data is held out. With "subject", so is the test set.
            **kwargs: The options of :class:`WindowDataModule`.
        """
        require_known("data.dataset", dataset, _DATA_SETS)
        self.facts = _DATA_SETS[dataset]
        self._cues = {name: gdf_cue(number) for number, name in enumerate(self.facts.classes, 1)}
        for name in classes or ():
            require_known("class in data.classes", name, self._cues)
        events = {self._cues[name]: name for name in classes or self._cues}
        super().__init__(events=events, window_s=window_s, split_by=split_by, **kwargs)
        self.path, self.subject_numbers, self.keep_rejected = path, subjects, keep_rejected
        self.reading = ReadOptions(channel_names=self.facts.electrodes)

    def sources(self) -> list[Source]:
        sources = self._from_files(self.path) if self.path else self._from_moabb()
        if self.split_by == "subject":
            sources = [source._replace(is_test=False) for source in sources]
        elif not any(source.is_test for source in sources):
            log.warning("There is no evaluation session, so the test set is not the competition's.")
        return [source.changed(_without_rejections) for source in sources] if self.keep_rejected else sources

    def _from_files(self, folder: str) -> list[Source]:
        files = {}
        for path in find_recordings(folder):
            if found := re.fullmatch(rf"{self.facts.letter}(0\d)(0\d)?([TE])\.GDF", path.name.upper()):
                subject, session, is_test = int(found[1]), found[2] or "", found[3] == "E"
                if subject in (self.subject_numbers or [subject]):
                    files[subject, is_test, session] = path
        absent = sorted(set(self.subject_numbers or ()) - {subject for subject, *_ in files})
        require(not absent, f"{folder} has no files of the subjects {absent}. Check data.subjects.")
        require(
            files,
            f"{folder} holds none of the GDF files whose names start with {self.facts.letter}01 to "
            f"{self.facts.letter}09. Correct data.path, or leave it out to download the data through MOABB.",
        )
        for (_, is_test, _), path in files.items():
            require(
                not is_test or true_labels_file(path),
                f"{path} does not hold its classes. Unpack the true labels from the competition's page of "
                f"results, and put {path.stem}.mat beside it or in a folder true_labels.",
            )
        return [Source.file(files[key], is_test=key[1], options=self.reading) for key in sorted(files)]

    def _from_moabb(self) -> list[Source]:
        moabb, sources = MoabbRuns(self.facts.moabb_name, {}, self.cache), []
        runs = moabb.runs(self.subject_numbers)

        @lru_cache(maxsize=1)
        def rejections(subject: int) -> list[np.ndarray]:
            return [flags for file in moabb.dataset.data_path(subject) for flags in _rejections(Path(file))]

        def as_in_gdf(recording: Recording, subject: int, index: int) -> Recording:
            return _with_gdf_events(recording, self._cues, rejections(subject)[index])

        for run in runs:
            index = [other for other in runs if other.subject == run.subject].index(run)
            source = moabb.source(run, is_test="test" in run.session).changed(as_in_gdf, run.subject, index)
            sources.append(source._replace(subject=f"{self.facts.letter}{run.subject:02}"))
        return sources


def _rejections(file: Path) -> list[np.ndarray]:
    """For each run with trials in one of MOABB's downloads, which are rejected. MOABB drops these marks."""
    runs = load_variables(file)["data"]
    flags = [np.ravel(run["artifacts"]) for run in (runs if isinstance(runs, list) else [runs])]
    return [own for own in flags if own.size]


def _with_gdf_events(recording: Recording, codes: dict[str, str], is_rejected: np.ndarray) -> Recording:
    """A MOABB recording with the GDF files' codes, so that a network trained on it can read those files."""
    cues = [event._replace(label=codes[event.label]) for event in recording.events if event.label in codes]
    bad = [Event(*cue[:2], REJECTED) for cue, flag in zip(cues, is_rejected, strict=True) if flag]
    return replace(recording, events=tuple(sorted(cues + bad)))


def _without_rejections(recording: Recording) -> Recording:
    return replace(recording, events=tuple(event for event in recording.events if event.label != REJECTED))
