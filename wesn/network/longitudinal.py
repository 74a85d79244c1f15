"""The longitudinal bipolar montage of clinical EEG."""

import logging
from itertools import pairwise

from wesn.network.layout import Layout
from wesn.network.nodes import Node, bipolar_nodes

log = logging.getLogger(__name__)

_CHAINS = (
    ("Fp1", "F7", "T7", "P7", "O1"),
    ("Fp1", "F3", "C3", "P3", "O1"),
    ("Fz", "Cz", "Pz"),
    ("Fp2", "F4", "C4", "P4", "O2"),
    ("Fp2", "F8", "T8", "P8", "O2"),
)


def longitudinal_nodes(layout: Layout) -> list[Node]:
    """The 18 pairs from front to back. A chain steps over a missing electrode.

    Where the chains reach under half of the electrodes that they could, neighbours are paired instead.
    """
    wanted = dict.fromkeys(name for chain in _CHAINS for name in chain)
    present = [[name for name in chain if name in layout.channels] for chain in _CHAINS]
    nodes = list(dict.fromkeys(Node((front,), back) for chain in present for front, back in pairwise(chain)))
    if 2 * len({name for node in nodes for name in node.inputs}) <= min(len(layout.channels), len(wanted)):
        return bipolar_nodes(layout)
    if missing := [name for name in wanted if name not in layout.channels]:
        log.warning("Without %s, the bipolar montage has %d pairs.", ", ".join(missing), len(nodes))
    return nodes
