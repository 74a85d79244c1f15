"""What a node's radio, processor, amplifier and battery cost."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

from wesn.errors import require, require_known

_POSITIVE = ("word_bits", "battery_wh", "operations_per_second", "link_bits_per_second")
_ROUNDING = 1e-9  # a message's size is a quotient, which may lie just above a whole number of packets


@dataclass(frozen=True)
class Hardware:
    """One node design; every node of a network shares it. The defaults are the ``thesis`` preset.

    Args:
        word_bits: Bits in a word that is not quantised to a size of its own.
        compute_j_per_operation: Energy of one multiply-add.
        transmit_j_per_bit: Energy to send a bit, whatever the distance.
        receive_j_per_bit: Energy to receive a bit.
        amplifier_j_per_bit: What the radio's amplifier adds to a bit, per metre ** path_loss along the scalp.
        path_loss: The power of the distance with which waves fall off as they creep around the head.
        sensing_w_per_channel: Power of the EEG amplifier and its converter while they are on.
        battery_wh: Capacity of a node's battery.
        operations_per_second: Speed of the processor, for delays.
        link_bits_per_second: Speed of the radio, for delays.
        packet_payload_bits: The most that one packet carries. Zero puts any message in one packet.
        packet_overhead_bits: Bits sent with each packet besides its payload.
        radio_wake_j: Energy to wake the radio, paid at both ends for each message.
        listen_j: Energy to listen for a reply, paid at both ends for each packet's acknowledgement.
        sleep_w: Power that a node draws at all times, even with everything switched off.
        amplifier_wake_s: Time for the EEG amplifier to settle once switched on. Unset, it is never off.
    """

    word_bits: int = 32
    compute_j_per_operation: float = 0.1e-9
    transmit_j_per_bit: float = 16.7e-9
    receive_j_per_bit: float = 36.1e-9
    amplifier_j_per_bit: float = 7.99e-6
    path_loss: float = 5.5
    sensing_w_per_channel: float = 25e-6
    battery_wh: float = 0.1
    operations_per_second: float = 1e9
    link_bits_per_second: float = 1e6
    packet_payload_bits: int = 0
    packet_overhead_bits: int = 0
    radio_wake_j: float = 0.0
    listen_j: float = 0.0
    sleep_w: float = 0.0
    amplifier_wake_s: float | None = None

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if name == "amplifier_wake_s" and value is None:
                continue
            may_be_zero = name not in _POSITIVE
            require(
                math.isfinite(value) and (value >= 0 if may_be_zero else value > 0),
                f"hardware.{name} must be {'zero or more' if may_be_zero else 'positive'}, got {value}.",
            )

    @staticmethod
    def preset(name: str, **overrides: Any) -> "Hardware":
        """Look up a named node design.

        Args:
            name: ``thesis``, ``conservative``, ``speculative`` or ``nrf52840``.
            **overrides: Figures that replace the preset's, such as ``battery_wh=0.5``.

        Returns:
            The hardware.
        """
        require_known("hardware.preset", name, PRESETS)
        return replace(PRESETS[name], **overrides)

    def packets(self, message_bits: float) -> int:
        """Count the packets that one message is cut into.

        Args:
            message_bits: The message's length, in bits.

        Returns:
            The number of packets.
        """
        if not self.packet_payload_bits:
            return 1
        return math.ceil(message_bits / self.packet_payload_bits - _ROUNDING)


# Bertrand (2015) prices a transmitted bit at one figure, whatever the distance, and reception not at all.
_BERTRAND = Hardware(word_bits=12, compute_j_per_operation=0.5e-9, receive_j_per_bit=0, amplifier_j_per_bit=0)

# An nRF52840 at 3 V that speaks Bluetooth LE at 1 Mbit/s and 0 dBm, with an ADS1298 as its EEG amplifier.
# docs/energy.md gives the source of each figure, and says which are estimates.
_SENDING_W, _RECEIVING_W, _COMPUTING_W = 3 * 4.8e-3, 3 * 4.6e-3, 3 * 3.3e-3
_OPERATIONS_PER_SECOND = 64e6 / 4  # four cycles for a multiply-add and the loading of its operands
_NRF52840 = Hardware(
    word_bits=24,
    compute_j_per_operation=_COMPUTING_W / _OPERATIONS_PER_SECOND,
    transmit_j_per_bit=_SENDING_W / 1e6,
    receive_j_per_bit=_RECEIVING_W / 1e6,
    amplifier_j_per_bit=0,
    sensing_w_per_channel=0.75e-3,
    operations_per_second=_OPERATIONS_PER_SECOND,
    packet_payload_bits=8 * 251,
    packet_overhead_bits=8 * 10,
    radio_wake_j=360e-6 * _COMPUTING_W + 140e-6 * _RECEIVING_W,  # the crystal starts, then the radio
    listen_j=(150e-6 + 80e-6) * _RECEIVING_W,  # the pause after a packet, and an empty one in reply
    sleep_w=3 * 1.5e-6,
)

PRESETS = {
    "thesis": Hardware(),
    "conservative": replace(_BERTRAND, transmit_j_per_bit=50e-9),
    "speculative": replace(_BERTRAND, transmit_j_per_bit=5e-9),
    "nrf52840": _NRF52840,
}
