"""Time and private memory of caching a folder and drawing one epoch from it, with ten times the recordings.

Private memory is what the process cannot give back: Linux's RssAnon, which leaves out the mapped cache.
"""

import multiprocessing
import re
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import mne
import numpy as np

from wesn.datamodules import Folder
from wesn.recordings import read_recording

N_RECORDINGS = (20, 200)
N_CHANNELS, SFREQ, DURATION_S, TRIAL_S = 64, 160, 120, 4


def write_recording(path: Path, seed: int) -> None:
    signals = 2e-5 * np.random.default_rng(seed).standard_normal((N_CHANNELS, SFREQ * DURATION_S))
    raw = mne.io.RawArray(signals, mne.create_info([f"ch{i}" for i in range(N_CHANNELS)], SFREQ, "eeg"))
    onsets = np.arange(0, DURATION_S, TRIAL_S)
    raw.set_annotations(mne.Annotations(onsets, TRIAL_S, np.resize(["left", "right"], len(onsets)))).export(
        path
    )


def private_mb() -> float:
    return int(re.search(r"RssAnon:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1000


def measure(folder: Path) -> tuple[float, float]:
    """Seconds from an empty cache to the end of an epoch, without imports, and the peak of private memory."""
    data = Folder(str(folder / "data"), cache_dir=str(folder / "cache"))
    data.preprocessing(read_recording(folder / "data/run0.edf"))  # pays for the late imports
    readings, done = [private_mb()], threading.Event()

    def watch() -> None:
        while not done.wait(0.01):
            readings.append(private_mb())

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    for _ in data.train_dataloader():
        pass
    done.set()
    return time.perf_counter() - start, max(readings)


def main() -> None:
    mne.set_log_level("error")
    results = []
    for n_recordings in N_RECORDINGS:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            (folder / "data").mkdir()
            for index in range(n_recordings):
                write_recording(folder / f"data/run{index}.edf", index)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                seconds, peak_mb = fresh.submit(measure, folder).result()
            cache_mb = sum(file.stat().st_size for file in (folder / "cache").iterdir()) / 1e6
        print(
            f"{n_recordings:>4} files, {cache_mb:4.0f} MB cached: {seconds:.2f} s, {peak_mb:.0f} MB private"
        )
        results.append((seconds, peak_mb))
    time_ratio, memory_ratio = np.divide(*results[::-1])
    print(f"ten times the recordings: {time_ratio:.1f} times the time, {memory_ratio:.2f} times the memory")


if __name__ == "__main__":
    main()
