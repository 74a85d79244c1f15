"""Any data set that MOABB can fetch."""

import json
from functools import partial
from typing import Any

from wesn.datamodules.base import WindowDataModule
from wesn.datamodules.pooling import hash_of
from wesn.datamodules.sources import Source
from wesn.errors import InputError, require, unknown
from wesn.files import write_text
from wesn.recordings import Recording, from_raw


class Moabb(WindowDataModule):
    """A MOABB data set; its events are the classes. It needs the ``moabb`` extra."""

    def __init__(
        self,
        dataset: str = "Schirrmeister2017",
        dataset_args: dict[str, Any] | None = None,
        subjects: list[int] | None = None,
        test_runs: list[str] | None = None,
        **kwargs: Any,
    ) -> None:
        """
        Args:
            dataset: The name of a class in moabb.datasets.
            dataset_args: Its arguments.
            subjects: Subject numbers. Default: all.
            test_runs: Names of the runs or sessions that are the test set, unless subjects are held out.
        """
        super().__init__(**kwargs)
        self.dataset_name, self.arguments, self.subject_numbers = dataset, dataset_args or {}, subjects
        self.test_runs = set(test_runs or ()) if self.split_by != "subject" else set()
        self._loaded: dict[int, Any] = {}  # the last subject only: a whole data set may not fit in memory

    def sources(self) -> list[Source]:
        dataset = self._open()
        self.events = self.events or {label: label for label in dataset.event_id}
        absent = sorted(set(self.subject_numbers or ()) - set(dataset.subject_list))
        require(
            not absent, f"{self.dataset_name} has no subjects {absent}. Choose from {dataset.subject_list}."
        )
        runs: list[tuple[Any, ...]] = [
            (s, *run) for s in self.subject_numbers or dataset.subject_list for run in self._runs(dataset, s)
        ]
        names = {name for run in runs for name in run[1:]}
        for name in self.test_runs - names:
            raise unknown("run or session in data.test_runs", name, names)
        return [
            Source(
                f"sub-{run[0]}",
                self._key(*run),
                partial(self._read, dataset, *run),
                bool(self.test_runs & {*run}),
            )
            for run in runs
        ]

    def _open(self) -> Any:
        try:
            from moabb import datasets
        except ImportError as error:
            raise InputError("This data needs MOABB. Install it with `pip install moabb`.") from error
        if not isinstance(getattr(datasets, self.dataset_name, None), type):
            raise unknown(
                "MOABB data set", self.dataset_name, [name for name in dir(datasets) if name[0].isupper()]
            )
        try:
            return getattr(datasets, self.dataset_name)(**self.arguments)
        except (TypeError, ValueError) as error:
            raise InputError(f"{self.dataset_name} does not take these data.dataset_args: {error}") from error

    def _key(self, *part: Any) -> str:
        return json.dumps(["moabb", self.dataset_name, self.arguments, part], sort_keys=True)

    def _runs(self, dataset: Any, subject: int) -> list[list[str]]:
        """A subject's (session, run) names. MOABB tells them only by loading it, so they are cached too."""
        listing = self.cache.folder / f"{hash_of(self._key(subject).encode())[:32]}.json"
        try:
            return json.loads(listing.read_text("utf-8"))
        except (OSError, ValueError):
            runs = [[session, run] for session, own in self._subject(dataset, subject).items() for run in own]
            write_text(listing, json.dumps(runs))
            return runs

    def _subject(self, dataset: Any, subject: int) -> dict[str, dict[str, Any]]:
        if subject not in self._loaded:
            self._loaded.clear()
            try:
                self._loaded[subject] = dataset.get_data([subject])[subject]
            except OSError as error:
                raise InputError(f"Cannot fetch subject {subject} of {self.dataset_name}: {error}") from error
        return self._loaded[subject]

    def _read(self, dataset: Any, subject: int, session: str, run: str) -> Recording:
        name = f"{self.dataset_name} subject {subject}, session {session}, run {run}"
        return from_raw(self._subject(dataset, subject)[session][run], name)
