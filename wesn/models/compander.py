"""Evening out amplitudes between subjects, channels and artefacts."""

from torch import Tensor, nn

from wesn.errors import require

_POWER_FLOOR = 1e-6


class Compander(nn.Module):
    """Divides each channel's window by its own RMS to the power ``strength``.

    EEG amplitudes differ several-fold between people, which swamps the log-power features of a pooled
    decoder. A strength under 1 shrinks those differences, yet keeps a class's change of power readable.
    """

    def __init__(self, strength: float = 0.75) -> None:
        super().__init__()
        require(0 <= strength <= 1, f"The compander's strength must be between 0 and 1, got {strength}.")
        self.strength = strength

    def forward(self, x: Tensor) -> Tensor:
        return x * (x.square().mean(-1, keepdim=True) + _POWER_FLOOR) ** (-self.strength / 2)
