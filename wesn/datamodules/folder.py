"""The user's own annotated recordings."""

from typing import Any

from wesn.datamodules.base import WindowDataModule
from wesn.datamodules.sources import Source
from wesn.errors import require
from wesn.recordings import ReadOptions
from wesn.recordings.discovery import find_recordings


class Folder(WindowDataModule):
    """Recordings whose annotations name the classes."""

    def __init__(
        self,
        path: str | None = None,
        montage: str | None = None,
        file_sfreq: float | None = None,
        unit: str | None = None,
        rescale: float | None = None,
        channel_names: list[str] | str | None = None,
        events_file: str | None = None,
        **kwargs: Any,
    ) -> None:
        """
        Args:
            path: The folder, which is searched to any depth, or one recording.
            montage: An MNE montage, such as GSN-HydroCel-257, or a file of positions.
            file_sfreq: Sampling rate, in Hz, of tables and arrays that state none.
            unit: Unit of files that state none: V, mV, uV or nV.
            rescale: Factor on all samples, for a header that states the wrong unit.
            channel_names: Names for the signals of tables and arrays whose columns are only numbered.
            events_file: An events table or seizure list. {stem} stands for each recording's name.
        """
        super().__init__(**kwargs)
        require(path, "data.path is not set. Give the folder that holds the recordings.")
        self.path, self.montage = str(path), montage
        self.reading = ReadOptions(
            file_sfreq, unit, rescale, channel_names or (), self.channels or (), events_file
        )

    def sources(self) -> list[Source]:
        paths = find_recordings(self.path)
        self.reading = self.reading.bound_to(paths)
        return [Source.file(path, self.montage, options=self.reading) for path in paths]
