"""Any data set that MOABB can fetch."""

import json
import logging
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from wesn.datamodules.base import WindowDataModule
from wesn.datamodules.pooling import hash_of
from wesn.datamodules.sources import Source
from wesn.errors import InputError, require, require_known, unknown
from wesn.files import write_text
from wesn.recordings import Recording, from_raw
from wesn.recordings.cache import Cache

log = logging.getLogger(__name__)


class Moabb(WindowDataModule):
    """A MOABB data set; its events are the classes. It needs the ``moabb`` extra."""

    def __init__(
        self,
        dataset: str = "Schirrmeister2017",
        dataset_args: dict[str, Any] | None = None,
        subjects: list[int] | None = None,
        test_runs: list[str] | None = None,
        test_sessions: list[str] | None = None,
        **kwargs: Any,
    ) -> None:
        """
        Args:
            dataset: The name of a class in moabb.datasets.
            dataset_args: Its arguments.
            subjects: Subject numbers. Default: all.
            test_runs: Names of the runs, in any session, that are the test set, unless subjects are held out.
            test_sessions: Names of the sessions that are the test set, unless subjects are held out.
            **kwargs: The options of :class:`WindowDataModule`.
        """
        super().__init__(**kwargs)
        self.dataset_name, self.arguments, self.subject_numbers = dataset, dataset_args or {}, subjects
        self.test_runs, self.test_sessions = (
            set(map(str, names or ())) if self.split_by != "subject" else set()
            for names in (test_runs, test_sessions)
        )

    def sources(self) -> list[Source]:
        moabb = MoabbRuns(self.dataset_name, self.arguments, self.cache)
        self.events = self.events or {label: label for label in moabb.dataset.event_id}
        runs = moabb.runs(self.subject_numbers)
        names, sessions = {run.name for run in runs}, {run.session for run in runs}
        for name in self.test_runs - sessions:
            require_known("run in data.test_runs", name, names)
        for name in self.test_sessions:
            require_known("session in data.test_sessions", name, sessions)
        if both := sorted(self.test_runs & names & sessions):
            log.info("data.test_runs %s are taken as runs. data.test_sessions names sessions.", both)
        test_sessions = self.test_sessions | (self.test_runs - names)  # test_runs may also name sessions
        return [moabb.source(x, x.name in self.test_runs or x.session in test_sessions) for x in runs]


class MoabbRun(NamedTuple):
    subject: int
    session: str
    name: str


class MoabbRuns:
    """The runs of the data set ``name``, which are loaded only if ``cache`` lacks them."""

    def __init__(self, name: str, arguments: dict[str, Any], cache: Cache) -> None:
        try:
            from moabb import datasets
        except ImportError as error:
            raise InputError("This data needs MOABB. Install it with `pip install moabb`.") from error
        if not isinstance(getattr(datasets, name, None), type):
            raise unknown("MOABB data set", name, [own for own in dir(datasets) if own[0].isupper()])
        try:
            self.dataset = getattr(datasets, name)(**arguments)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} does not take these data.dataset_args: {error}") from error
        self.name, self.arguments, self.cache = name, arguments, cache
        self._loaded: dict[int, Any] = {}  # the last subject only: a whole data set may not fit in memory

    def runs(self, subjects: Sequence[int] | None) -> list[MoabbRun]:
        """Those of ``subjects``, or of all, in MOABB's order."""
        known = self.dataset.subject_list
        absent = sorted(set(subjects or ()) - set(known))
        require(not absent, f"{self.name} has no subjects {absent}. Choose from {known}.")
        return [MoabbRun(subject, *names) for subject in subjects or known for names in self._names(subject)]

    def source(self, run: MoabbRun, is_test: bool) -> Source:
        return Source(f"sub-{run.subject}", self._key(*run), partial(self._read, run), is_test)

    def _key(self, *part: Any) -> str:
        return json.dumps(["moabb", self.name, self.arguments, part], sort_keys=True)

    def _names(self, subject: int) -> list[list[str]]:
        """A subject's (session, run) names. MOABB tells them only by loading it, so they are cached too."""
        listing = self.cache.folder / f"{hash_of(self._key(subject).encode())[:32]}.json"
        try:
            return json.loads(listing.read_text("utf-8"))
        except (OSError, ValueError):
            names = [[session, run] for session, own in self._subject(subject).items() for run in own]
            write_text(listing, json.dumps(names))
            return names

    def _subject(self, subject: int) -> dict[str, dict[str, Any]]:
        if subject not in self._loaded:
            self._loaded.clear()
            try:
                self._loaded[subject] = self.dataset.get_data([subject])[subject]
            except OSError as error:
                raise InputError(f"Cannot fetch subject {subject} of {self.name}: {error}") from error
        return self._loaded[subject]

    def _read(self, run: MoabbRun) -> Recording:
        name = f"{self.name} subject {run.subject}, session {run.session}, run {run.name}"
        return from_raw(self._subject(run.subject)[run.session][run.name], name)
