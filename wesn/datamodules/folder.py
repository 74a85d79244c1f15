"""The user's own annotated recordings."""

from typing import Any

from wesn.datamodules.base import Source, WindowDataModule
from wesn.errors import require
from wesn.recordings.discovery import find_recordings


class Folder(WindowDataModule):
    """Recordings whose annotations name the classes."""

    def __init__(self, path: str | None = None, montage: str | None = None, **kwargs: Any) -> None:
        """
        Args:
            path: The folder, which is searched to any depth, or one recording.
            montage: An MNE montage that gives the positions, such as GSN-HydroCel-257.
        """
        super().__init__(**kwargs)
        require(path, "data.path is not set. Give the folder that holds the recordings.")
        self.path, self.montage = str(path), montage

    def sources(self) -> list[Source]:
        return [Source.file(path, self.montage) for path in find_recordings(self.path)]
