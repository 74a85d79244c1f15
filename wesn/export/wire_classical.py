"""What each device of a CSP or tangent-space network, or of a detector, does with one window."""

import torch
from torch import Tensor
from torch.nn import functional as F

from wesn.export.wiring import Wiring
from wesn.models.csp_network import CspNetwork
from wesn.models.detector import Detector, filter_and_sum
from wesn.models.tangent import TangentNetwork


def wire_csp(wiring: Wiring, network: CspNetwork) -> None:
    if network.topology == "centralized":  # the first node is the fusion centre
        arrived = []
        for node in wiring.nodes[1:]:
            wiring.at(node)
            arrived.append(
                wiring.send(f"signal_{node}", wiring.record(network.signals.scale_uv), [0], unit="uV")
            )
        wiring.at(0)
        signals = torch.cat([wiring.record(network.signals.scale_uv), *arrived], 1)
        index = wiring.state("calibration").long()
        wiring.conclude(network.classify(network.filters[index] @ signals, index))
        return

    links, indices, own = network.links(), [], []
    inboxes: list[dict[int, Tensor]] = [{} for _ in wiring.nodes]  # by sender
    for node in wiring.nodes:
        wiring.at(node)
        indices.append(wiring.state("calibration").long())
        block = network.filters[..., wiring.rows(node)][indices[node]]
        own.append(block @ wiring.record(network.signals.scale_uv))
        if links.is_full:
            filtered = wiring.send(f"signal_{node}", own[node], links.neighbours(node))
            for other in links.neighbours(node):
                inboxes[other][node] = filtered
    # On a tree, sums gather at the root and spread back, each without its receiver's own side.
    outwards = [] if links.is_full else links.routes(links.fusion_root(0))
    for sender, receiver in [(child, parent) for parent, child in reversed(outwards)] + outwards:
        wiring.at(sender)
        branch = sum((x for other, x in inboxes[sender].items() if other != receiver), own[sender])
        inboxes[receiver][sender] = wiring.send(f"signal_{sender}_to_{receiver}", branch, [receiver])
    for node in wiring.nodes:
        wiring.at(node)
        wiring.conclude(network.classify(sum(inboxes[node].values(), own[node]), indices[node]))


def wire_tangent(wiring: Wiring, network: TangentNetwork) -> None:
    shares = []
    for node in wiring.nodes:
        wiring.at(node)
        share = network.share(node, wiring.record(network.signals.scale_uv), wiring.state("calibration"))
        shares.append(wiring.send(f"score_{node}", share, [wiring.centre]))
    wiring.at(wiring.centre)
    before = {name: wiring.state(name) for name in network.initial_state()}
    logits, after = network.centred(sum(shares[1:], shares[0]), before)
    for name, value in after.items():
        if value is not before[name]:
            wiring.keep(name, value)
    wiring.conclude(logits)


def wire_detector(wiring: Wiring, detector: Detector) -> None:
    wiring.units["traces"] = "uV"
    if detector.topology != "centralized":
        _filter_at_the_nodes(wiring, detector)
        return
    arrived = []
    for node in wiring.nodes:
        wiring.at(node)
        arrived.append(wiring.send(f"signal_{node}", wiring.record(), [wiring.centre], unit="uV"))
    wiring.at(wiring.centre)
    seen = _after_history(wiring, "history", torch.cat(arrived, 1), detector.n_history)
    wiring.conclude(detector.scan(seen, detector.weight))


def _filter_at_the_nodes(wiring: Wiring, detector: Detector) -> None:
    """Each node sends its filtered signal and its monitors. On a line, it first merges its neighbour's."""
    n_times, per_word = detector.n_times, detector.flags_per_word
    n_history = max(detector.n_lags, detector.n_reject, detector.n_baseline)
    inboxes: list[list[dict[str, Tensor]]] = [[] for _ in wiring.graphs]

    def merged(device: int, *own: dict[str, Tensor]) -> dict[str, Tensor]:
        parts = [*own, *inboxes[device]]
        for part in inboxes[device] if detector.reject_uv else ():
            part["too_loud"] = _unpacked(part["too_loud"], per_word)[..., :n_times]
        return {name: sum((part[name] for part in parts[1:]), first) for name, first in parts[0].items()}

    for node in wiring.nodes:
        wiring.at(node)
        seen = _after_history(wiring, "history", wiring.record(), n_history)
        own = {"signal": filter_and_sum(seen, detector.weight[:, wiring.rows(node)])}
        own |= {"level": detector.level(seen)} if detector.n_baseline else {}
        own |= {"too_loud": detector.too_loud(seen)} if detector.reject_uv else {}
        totals = merged(node, {name: x[..., -n_times:] for name, x in own.items()})
        if detector.reject_uv:
            totals["too_loud"] = _packed(totals["too_loud"].clamp_max(1), per_word)
        receiver = node + 1 if detector.topology == "tree" else wiring.centre
        inboxes[receiver].append(
            {
                name: wiring.send(f"{name}_{node}", x, [receiver], unit="1" if name == "too_loud" else "uV")
                for name, x in totals.items()
            }
        )

    wiring.at(wiring.centre)
    totals, too_loud = merged(wiring.centre), None
    outputs = _after_history(wiring, "output_history", totals["signal"], detector.n_rms)
    if detector.reject_uv:
        too_loud = _after_history(wiring, "too_loud_history", totals["too_loud"], detector.n_rms, "1")
    wiring.conclude(detector.traces(outputs, totals.get("level"), too_loud, n_times))


def _after_history(wiring: Wiring, name: str, new: Tensor, n_kept: int, unit: str = "uV") -> Tensor:
    """``new`` samples behind the ``n_kept`` before them, which start as zeros."""
    shape = new.shape[1], n_kept
    past = wiring.state(name, lambda whole: torch.zeros(len(whole["history"]), *shape), unit)
    seen = torch.cat([past, new], -1)
    wiring.keep(name, seen[..., -n_kept:])
    return seen


def _packed(flags: Tensor, per_word: int) -> Tensor:
    """(batch, 1, time) of 0 or 1 as (batch, 1, words), with the earliest flag in the lowest bit."""
    groups = F.pad(flags, (0, -flags.shape[-1] % per_word)).unflatten(-1, (-1, per_word))
    return (groups * 2.0 ** torch.arange(per_word)).sum(-1)


def _unpacked(words: Tensor, per_word: int) -> Tensor:
    return ((words[..., None] / 2.0 ** torch.arange(per_word)).floor() % 2).flatten(-2)
