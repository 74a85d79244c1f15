"""A detector's run: reading the marked events, cross-validation, and the fit on all the data."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from wesn.datamodules.base import WindowDataModule
from wesn.datamodules.excerpts import Excerpt, default_scheme, make_folds, whole_excerpt
from wesn.errors import require, unknown
from wesn.experiments.detectors.fitting import Fitter
from wesn.experiments.detectors.results import Tally, cost_of
from wesn.experiments.detectors.selection import select_nodes
from wesn.experiments.methods.detectors import Detection, Seizures, Spikes
from wesn.experiments.setting import Budget, Candidates
from wesn.models.detector import Detector
from wesn.network import Hardware, Node
from wesn.progress import track
from wesn.recordings import Event, Recording
from wesn.recordings.downsampling import Downsampling
from wesn.recordings.scanning import DetectionProtocol
from wesn.reports.detection_report import DetectionResults
from wesn.tasks.filter_design import strength_of

log = logging.getLogger(__name__)

_BLOCK_S = 4.0  # an exported graph goes over its history again for each block, so shorter ones cost more


def train_detector(
    method: Detection, data: WindowDataModule, kind: Candidates, budget: Budget, hardware: Hardware, seed: int
) -> tuple[Detector, DetectionProtocol, DetectionResults]:
    """The detector fitted on all the data, and the cross-validation of the same steps."""
    require(
        budget.rate in (None, 1) and not budget.battery_days,
        "A detector has no gate, so it cannot meet budget.rate or budget.battery_days. Leave them out.",
    )
    steps = Downsampling(**vars(data.preprocessing))
    subjects, recordings = data.continuous(steps)
    sfreq, labels = recordings[0].sfreq, _labels(method, data, recordings)
    protocol = DetectionProtocol(
        replace(steps, sfreq=sfreq),
        sfreq,
        dict.fromkeys(labels, method.label),
        max(data.window_s or _BLOCK_S, 1 / sfreq),
        montage=data.montage,
        reject_uv=data.reject_uv,
        reading=data.reading,
        rms_s=method.rms_s,
        join_s=method.join_s,
    )
    candidates = kind.on(data.layout, budget)
    n_select = (
        budget.n_nodes(len(candidates)) if budget.nodes or isinstance(method, Spikes) else len(candidates)
    )
    fitter = Fitter(method, protocol, data.layout, seed % 2**32)
    excerpts = [_excerpt(fitter, candidates, *pair) for pair in zip(subjects, recordings, strict=True)]
    require(
        any(len(excerpt.events) for excerpt in excerpts),
        f"No annotation {', '.join(labels)} is a usable {method.noun}: each is shorter than "
        "method.min_duration_s or was not recorded. Give each its duration, or lower that limit.",
    )
    scheme = method.folds or default_scheme(excerpts)
    folds = make_folds(excerpts, scheme, method.n_event_folds)

    torch.manual_seed(fitter.seed)
    tally = Tally(fitter)
    for fold in track(folds, "folds"):
        nodes = select_nodes(fitter, fold.train, candidates, n_select)
        detectors = {method.filter_name: fitter.fit(fold.train, nodes)} | _baselines(
            fitter, fold.train, nodes
        )
        tally.add(fold, detectors)
    fitter.words_to_solve = 0
    detector = fitter.fit(excerpts, select_nodes(fitter, excerpts, candidates, n_select))
    protocol = replace(protocol, threshold=float(detector.threshold))
    costs, per_node = cost_of(detector, protocol, hardware)
    metrics = {f"test/{name}": value for name, value in (tally.metrics() | costs).items()}
    metrics |= {"threshold": protocol.threshold, "train/words_to_solve": fitter.words_to_solve}
    metrics |= {"n_events": sum(len(excerpt.events) for excerpt in excerpts), "n_folds": len(folds)}
    metrics["hours"] = sum(stop - start for x in recordings for start, stop in x.segments()) / sfreq / 3600
    results = DetectionResults(
        metrics=metrics,
        noun=method.noun,
        scheme=scheme,
        n_subjects=len(set(subjects)),
        target_sensitivity=method.sensitivity,
        curves={name: alarms.curve() for name, alarms in tally.alarms().items()},
        scores=tally.scores(),
        folds=tally.rows,
        example=tally.example,
        waveforms=tally.mean_waveforms(),
        per_node=per_node,
        layout=data.layout,
        nodes=detector.nodes,
        protocol=protocol,
        hardware=hardware,
        simulated=data.simulated,
    )
    return detector, protocol, results


def _labels(method: Detection, data: WindowDataModule, recordings: Sequence[Recording]) -> list[str]:
    found = sorted({event.label for recording in recordings for event in recording.events})
    for label in data.events or ():
        if label not in found:
            raise unknown("annotation in data.events", label, found)
    labels = list(data.events or filter(method.annotations.search, found))
    listed = ", ".join(found[:20]) or "none"
    require(
        labels,
        f"The recordings have no {method.noun} annotations: their labels are {listed}. "
        f"Annotate each {method.noun} as {method.label!r}, name your own labels in --data.events, "
        "or give a table of them as --data.events_file.",
    )
    if not data.events and labels != [method.label]:
        log.info("Taken as %ss: %s. data.events overrides this.", method.noun, ", ".join(labels))
    return labels


def _excerpt(fitter: Fitter, candidates: list[Node], subject: str, recording: Recording) -> Excerpt:
    method, protocol = fitter.method, fitter.protocol
    marked, ignored = protocol.cues(recording), []
    if isinstance(method, Seizures):
        ignored = [event for event in marked if event.duration_s < method.min_duration_s]
        marked = [event for event in marked if event.duration_s >= method.min_duration_s]
        if ignored:
            log.warning(
                "%s: %d seizures under %g s are left out.",
                recording.name,
                len(ignored),
                method.min_duration_s,
            )
    else:  # a spike is often marked by its peak alone
        marked = [_at_least(event, max(method.rms_s, 1 / protocol.sfreq)) for event in marked]
    excerpt = whole_excerpt(subject, recording, marked, ignored, method.margin_s)
    if not protocol.reject_uv:
        return excerpt
    # Whatever its filter, a detector's strength is zero where it rejects an artefact.
    n_signals = sum(len(node.channels) for node in candidates)
    probe = fitter.build(candidates, torch.linspace(1, 2, n_signals).view(1, -1, 1))
    return replace(excerpt, clean=strength_of(probe, protocol, recording) > 0)


def _at_least(event: Event, duration_s: float) -> Event:
    lack_s = max(duration_s - event.duration_s, 0)
    return Event(event.onset_s - lack_s / 2, event.duration_s + lack_s, event.label)


def _baselines(fitter: Fitter, train: Sequence[Excerpt], nodes: list[Node]) -> dict[str, Detector]:
    plain, method, layout = fitter.plain(), fitter.method, fitter.layout
    if not isinstance(method, Spikes):
        return {"max_snr": plain.fit(train, nodes, against_peaks=False), "rms": plain.fit_rms(train, nodes)}
    reference = "Cz" if "Cz" in layout.channels and len(layout.channels) > 1 else None
    wired = [Node((channel,), reference) for channel in layout.channels if channel != reference]
    plain = replace(plain, method=replace(plain.method, selection="forward"))
    wired = select_nodes(plain, train, wired, method.n_reference_channels)
    return {"reference": plain.fit(train, wired), "rms": plain.fit_rms(train, nodes)}


def sample_blocks(detector: Detector, data: WindowDataModule) -> torch.Tensor:
    """Real input to check an export on; shape (blocks, channels, time)."""
    recording = max(data.recordings, key=lambda x: x.duration_s)
    signals = recording.signals[recording.rows(detector.channels), : 16 * detector.n_times]
    padded = np.pad(signals, ((0, 0), (0, 16 * detector.n_times - signals.shape[1])))
    return torch.from_numpy(padded).unflatten(1, (16, -1)).transpose(0, 1).contiguous()
