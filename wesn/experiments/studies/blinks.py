"""Blink removal against the CCA's lag, the blinks' size and the method."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from wesn.analysis.denoising import denoise, denoising_nodes
from wesn.errors import require, require_known
from wesn.experiments.studies.base import Row
from wesn.experiments.studies.blink_base import OVER_1_HZ, SCORES, BlinkStudy, scores
from wesn.experiments.studies.statistics import MEDIAN, PAIRED_MEDIAN
from wesn.filters import LaggedCca, solve_centrally
from wesn.filters.blink_filters import ALL_METHODS, METHODS
from wesn.filters.blink_times import band_pass
from wesn.network import Hardware, montage_matrix
from wesn.recordings import Recording
from wesn.reports.study import Axis, Chart

_BANDS_HZ = {"over 1 Hz": OVER_1_HZ, "1 to 35 Hz": (1.0, 35.0), "mean removed": None}
_FITS = {"plain CCA": False, "plain CCA over 1 Hz": True}  # whether it is fitted on high-passed signals
_PUBLISHED_LAG_S = 0.015


@dataclass
class BlinkLag(BlinkStudy):
    """The lag at which CCA finds blinks.

    CCA as published: the nodes' first component is fitted to every channel and subtracted throughout. It is
    found on signals without their mean, as in the paper, or high-passed at 1 Hz. Recorded blinks are scored
    over 1 Hz, with the recording in place of the unknown blink.

    Args:
        lags: In samples, of which PhysioNet has 160 a second.
    """

    lags: Sequence[int] = (1, 2, 3, 5, 8, 16)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_positive("lags")

    def charts(self, rows: Sequence[Row]) -> list[Chart]:
        x, first = Axis("lag_ms", "lag (ms)", "log"), rows[0]["lag_ms"]
        changes = [y._replace(label=f"change in {y.label[:3]} (dB)", mark=0) for y in SCORES]
        title = f"Change from a lag of {first:g} ms"
        return [
            Chart("lag", "One CCA component against its lag", x, SCORES, MEDIAN, "fit", "blinks"),
            Chart("paired", title, x, changes, PAIRED_MEDIAN, "fit", "blinks", against=("lag_ms", first)),
        ]

    def _measure(self, subject: str, recordings: list[Recording]) -> Iterator[Row]:
        for (blinks, case), (fit, highpass) in product(self._cases(subject, recordings), _FITS.items()):
            for lag, removed in zip(
                self.lags, first_component(case.recording, self.lags, highpass), strict=True
            ):
                setting = {"blinks": blinks, "fit": fit, "lag_ms": 1e3 * lag / case.recording.sfreq}
                yield setting | scores(case, removed)


@dataclass
class BlinkSnr(BlinkStudy):
    """How large a blink must be to be removed.

    The added blinks are scaled, and 0 dB is the subject's own size. Plain CCA, as published, subtracts its
    first component throughout. The others are those of `wesn denoise`, which must find the blinks first, and
    subtracts only around them; where it finds none, SER is capped at 60 dB and ARR is 0.

    Args:
        gains_db: The blinks' power over that of the subject's own.
        methods: Those of `wesn denoise`.
        n_components: The most components that they subtract.
    """

    gains_db: Sequence[float] = (-12, -6, 0, 6, 12)
    methods: Sequence[str] = ("dcca", "danse")
    n_components: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_some("gains_db")
        self._require_positive("n_components")
        require(all(abs(gain) <= 100 for gain in self.gains_db), "study.gains_db must be from -100 to 100.")
        for method in self.methods:
            require_known("method", method, ALL_METHODS)

    def charts(self, rows: Sequence[Row]) -> list[Chart]:
        x = Axis("gain_db", "blinks' power over their own (dB)")
        return [Chart("snr", "Removal against the size of the added blinks", x, SCORES, MEDIAN, "method")]

    def _measure(self, subject: str, recordings: list[Recording]) -> Iterator[Row]:
        if not (added := self._added(subject, recordings)):
            return
        for gain_db in self.gains_db:
            case, lag = added.case(gain_db), max(round(_PUBLISHED_LAG_S * added.clean.sfreq), 1)
            removals = {fit: next(first_component(case.recording, [lag], x)) for fit, x in _FITS.items()}
            removals |= {x: denoise(case.recording, x, self.n_components).removed for x in self.methods}
            for method, removed in removals.items():
                setting = {"method": method, "gain_db": gain_db, "snr_at_fp1_db": added.snr_db + gain_db}
                yield setting | scores(case, removed)


@dataclass
class BlinkMethods(BlinkStudy):
    """The ways to remove blinks, side by side.

    Each method of `wesn denoise` finds the blinks by itself, and subtracts its components around them. Added
    blinks are scored against their true signal. For recorded ones the recording stands in, so EEG that
    rightly remains lowers the ARR.

    Args:
        methods: The methods; the others are paired with the first. A name may go on with the words tree,
            recursive or both, as in "danse recursive".
        n_components: The most components to subtract.
    """

    methods: Sequence[str] = METHODS
    n_components: Sequence[int] = (1, 6)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_some("methods")
        self._require_positive("n_components")
        for method in self.methods:
            _options(method)

    def charts(self, rows: Sequence[Row]) -> list[Chart]:
        x, first = Axis("method", "method"), self.methods[0]
        changes = [y._replace(label=f"{y.label[:3]} over {first} (dB)", mark=0) for y in SCORES]
        costs = [
            Axis("words_per_second", "words a second, all nodes"),
            Axis("fit_energy_max_j", "busiest node's J to fit, thesis", "log"),
            Axis("thesis_mw", "busiest node's mW, thesis"),
            Axis("conservative_mw", "busiest node's mW, conservative"),
        ]
        split: dict[str, Any] = {"series": "components", "panels": "blinks"}
        return [
            Chart("methods", "The methods", x, SCORES, MEDIAN, **split),
            Chart(
                "paired",
                f"Each method against {first}",
                x,
                changes,
                PAIRED_MEDIAN,
                against=("method", first),
                **split,
            ),
            Chart("cost", "Modelled cost of removing the recorded blinks", x, costs, MEDIAN, "components"),
        ]

    def _measure(self, subject: str, recordings: list[Recording]) -> Iterator[Row]:
        for (blinks, case), method, n in product(
            self._cases(subject, recordings), self.methods, self.n_components
        ):
            result = denoise(case.recording, n_components=n, **_options(method))
            setting = {"method": method, "components": f"up to {n} components" if n > 1 else "1 component"}
            if case.blinks is not None:
                yield setting | {"blinks": blinks} | scores(case, result.removed)
                continue
            for band, band_hz in _BANDS_HZ.items():
                yield setting | {"blinks": f"recorded, {band}"} | scores(case, result.removed, band_hz)
            thesis, conservative = (result.cost(Hardware.preset(x)) for x in ("thesis", "conservative"))
            powers = {"thesis_mw": thesis["power_max_mw"], "conservative_mw": conservative["power_max_mw"]}
            yield setting | {key: thesis[key] for key in ("words_per_second", "fit_energy_max_j")} | powers


def _options(name: str) -> dict[str, Any]:
    """The arguments of ``denoise`` that a name such as "dcca tree recursive" stands for."""
    method, *words = name.split() or [name]
    require_known("method", method, ALL_METHODS)
    require(
        set(words) <= {"tree", "recursive"},
        f"In study.methods, only tree and recursive may follow a method's name, got {name!r}.",
    )
    return {
        "method": method,
        "topology": "tree" if "tree" in words else "full",
        "recursive": "recursive" in words,
    }


def first_component(recording: Recording, lags: Sequence[int], highpass: bool) -> Iterator[np.ndarray]:
    """For each lag, every channel's share of the nodes' first CCA component; (channels, time)."""
    signals = recording.signals - recording.signals.mean(1, keepdims=True, dtype=float)
    fitted = band_pass(signals, recording.sfreq, recording.segments(), OVER_1_HZ) if highpass else signals
    montage = montage_matrix(denoising_nodes(recording), recording.layout.channels).astype(float)
    on_nodes = montage @ fitted
    for lag in lags:
        spatial = solve_centrally(LaggedCca(on_nodes, lag))[:, 0] @ montage
        source = spatial @ fitted
        # Centring would shift the level between blinks by the blinks' mean, which would then count as error.
        yield np.outer(fitted @ source / (source @ source), spatial @ recording.signals)
