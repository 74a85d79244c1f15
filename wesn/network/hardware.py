"""What a node's radio, processor, amplifier and battery cost."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

from wesn.errors import require, unknown


@dataclass(frozen=True)
class Hardware:
    """One node design; every node of a network shares it. The defaults are the ``thesis`` preset."""

    word_bits: int = 32
    compute_j_per_operation: float = 0.1e-9
    transmit_j_per_bit: float = 16.7e-9
    receive_j_per_bit: float = 36.1e-9
    amplifier_j_per_bit: float = 7.99e-6  # the radio's amplifier, per metre ** path_loss along the scalp
    path_loss: float = 5.5  # waves that creep around the head fall off with a power of 5 to 6
    sensing_w_per_channel: float = 25e-6  # the EEG amplifier
    battery_wh: float = 0.1
    operations_per_second: float = 1e9
    link_bits_per_second: float = 1e6

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            may_be_zero = "_j_per_" in name or name in ("sensing_w_per_channel", "path_loss")
            require(
                math.isfinite(value) and (value >= 0 if may_be_zero else value > 0),
                f"hardware.{name} must be {'zero or more' if may_be_zero else 'positive'}, got {value}.",
            )

    @staticmethod
    def preset(name: str, **overrides: Any) -> "Hardware":
        """A named preset (``thesis``, ``conservative``, ``speculative``), with some figures replaced."""
        if name not in PRESETS:
            raise unknown("hardware.preset", name, PRESETS)
        return replace(PRESETS[name], **overrides)


# Bertrand (2015) prices a transmitted bit at one figure, whatever the distance, and reception not at all.
_BERTRAND = Hardware(word_bits=12, compute_j_per_operation=0.5e-9, receive_j_per_bit=0, amplifier_j_per_bit=0)

PRESETS = {
    "thesis": Hardware(),
    "conservative": replace(_BERTRAND, transmit_j_per_bit=50e-9),
    "speculative": replace(_BERTRAND, transmit_j_per_bit=5e-9),
}
