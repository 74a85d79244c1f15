"""LightningDataModules. Each yields batches of (windows, labels, subjects)."""

from wesn.datamodules.folder import Folder
from wesn.datamodules.physionet import PhysioNet
from wesn.datamodules.simulated import Simulated

__all__ = ["Folder", "PhysioNet", "Simulated"]
