"""Blink removal on one run of PhysioNet's subjects, or on simulated blinks, whose true shape is known.

python benchmarks/blinks.py [--path EEGMMIDB] [--run 4] [--files]
"""

import argparse
import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.signal import find_peaks

from wesn.experiments import denoise
from wesn.filters.blink_filters import METHODS, removal_scores_db
from wesn.filters.blink_times import band_pass, blink_mask
from wesn.network import Hardware
from wesn.recordings import EventSimulator, Recording, read_recording

SETTINGS = [*((method, 6) for method in METHODS), ("dcca", 1), ("cca", 1)]
BANDS_HZ = {"over 1 Hz": (1.0, np.inf), "1 to 35 Hz": (1.0, 35.0), "unfiltered": None}
Case = tuple[Recording, np.ndarray, np.ndarray | None]  # with its blinks' samples, and their true signal


def real(path: Path, run: int) -> Iterator[Case]:
    """The files with at least 10 peaks over 120 uV at Fpz, which the denoiser is not told of."""
    for file in sorted(path.rglob(f"*R{run:02}.edf")):
        recording = read_recording(file)
        trace = band_pass(recording.signals[recording.rows(["Fpz"])], recording.sfreq, recording.segments())[
            0
        ]
        peaks = find_peaks(trace, 120, distance=0.3 * recording.sfreq)[0]
        if len(peaks) >= 10:
            yield recording, blink_mask(peaks, recording.sfreq, len(trace)), None


def simulated() -> Iterator[Case]:
    simulator = EventSimulator(
        "biosemi64", 160, seizures_per_hour=0, chewing_per_hour=0, movements_per_hour=0
    )
    for subject in range(10, 16):
        blinks = simulator.recording(subject, 0, 120, ["blink"]).signals
        yield simulator.recording(subject, 0, 120), blinks.any(axis=0), blinks


def scores_db(case: Case, removed: np.ndarray) -> list[tuple[float, float]]:
    recording, in_blink, blinks = case
    if blinks is not None:
        return [removal_scores_db(recording.signals, removed, in_blink, blinks)]
    whole, centred = [(0, len(in_blink))], recording.signals - recording.signals.mean(1, keepdims=True)
    pairs = [
        [band_pass(x, recording.sfreq, whole, band) if band else x for x in (centred, removed)]
        for band in BANDS_HZ.values()
    ]
    return [removal_scores_db(signals, change, in_blink) for signals, change in pairs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--path", type=Path, help="PhysioNet's folder. Default: simulated recordings.")
    parser.add_argument("--run", type=int, default=4)
    parser.add_argument("--files", action="store_true", help="Also list the default method's files.")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    cases = list(real(args.path, args.run) if args.path else simulated())
    print(f"{len(cases)} recordings. Medians: SER / ARR in dB (recordings with an ARR of 5 dB)")
    removed = {}
    for method, n_components in SETTINGS:
        results = [denoise(recording, method, n_components) for recording, *_ in cases]
        removed[method, n_components] = [result.removed for result in results]
        scores = np.array([scores_db(case, x.removed) for case, x in zip(cases, results, strict=True)])
        print(f"{method}, {n_components}:")
        for band, own in zip(BANDS_HZ if args.path else ["truth"], scores.swapaxes(0, 1), strict=True):
            print("  {}: {:.1f} / {:.1f} ({})".format(band, *np.median(own, 0), (own[:, 1] >= 5).sum()))
        for preset in ("thesis", "conservative"):
            summaries = [result.summary(Hardware.preset(preset)) for result in results]
            keys = ("words_per_second", "power_max_mw", "fit_energy_max_j")
            print(f"  {preset}:", *(f"{key} {np.median([x[key] for x in summaries]):.4g}" for key in keys))
        if args.files and (method, n_components) == SETTINGS[0]:
            for (recording, *_), own in zip(cases, scores, strict=True):
                print("   ", Path(recording.name).name, own.round(1).tolist())
    for one, other in (("dcca", "cca"), ("danse", "mwf")):
        pairs = zip(removed[one, 6], removed[other, 6], strict=True)
        gaps = [np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs if b.any()]
        print(
            f"{one} against {other}: median {np.median(gaps):.2%}, at most {max(gaps):.2%} of what is removed"
        )


if __name__ == "__main__":
    main()
