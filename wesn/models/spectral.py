"""Convolution through the FFT, and the moments of a filter's output without the output itself."""

from functools import lru_cache
from typing import Any

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn import functional as F


def fft_length(n_times: int, n_taps: int) -> int:
    """An even, fast length at which wrap-around touches only the samples that "same" padding crops."""
    shortest = max(n_times + n_taps // 2, n_taps)
    return 2 * next_fast_len((shortest + 1) // 2, real=True)


def spectrum(x: Tensor, n_fft: int) -> Tensor:
    """The real FFT of (rows, columns, time), laid out (frequency, rows, columns) for batched products."""
    return _Spectrum.apply(x, n_fft)


def convolve(spectra: Tensor, bank: Tensor) -> Tensor:
    """Circular convolution of a batch, given as its :func:`spectrum`, with (outputs, channels, taps)."""
    n_fft = 2 * (len(spectra) - 1)
    return _Mix.apply(spectra, spectrum(bank, n_fft))


def output_moments(x: Tensor, spectra: Tensor, kernels: Tensor) -> tuple[Tensor, Tensor]:
    """Mean and variance, over all rows and times, of ``x`` convolved with each kernel in "same" mode.

    ``x`` is (batch, channels, time), ``spectra`` its :func:`spectrum`, ``kernels`` (n_kernels, n_taps)
    with an odd number of taps. The circular convolution's sum and energy follow from the spectra
    (Parseval). What "same" mode crops from it depends only on the first and last half kernel of samples.
    """
    n_fft, n_times, n_taps = 2 * (len(spectra) - 1), x.shape[-1], kernels.shape[-1]
    power, row_sum = _PowerAndSum.apply(spectra)
    gains = torch.view_as_real(torch.fft.rfft(kernels, n_fft)).square().sum(-1)  # (n_kernels, frequency)
    energy = gains @ (power * _bin_weights(n_fft, power) / n_fft)
    total = kernels.sum(-1) * row_sum

    head_end, tail_start, taps = _cropped_taps(n_times, n_taps, n_fft, x.device)
    edges = torch.cat([x[..., :head_end], x[..., tail_start:]], -1).flatten(0, 1)  # (rows, n_edge)
    edge_sum, edge_gram = edges.sum(0), edges.T @ edges
    # Row i of ``cropped`` maps the edge samples to the i-th cropped output.
    cropped = F.pad(kernels, (0, 1)).index_select(1, taps.flatten()).unflatten(1, taps.shape)
    energy = energy - ((cropped @ edge_gram) * cropped).sum((1, 2))
    total = total - cropped.sum(1) @ edge_sum

    mean = total / x.numel()
    return mean, (energy / x.numel() - mean.square()).clamp_min(0)


@lru_cache(maxsize=16)
def _cropped_taps(n_times: int, n_taps: int, n_fft: int, device: torch.device) -> tuple[int, int, Tensor]:
    """Where the edges end and start, and which tap joins each cropped output to each edge sample.

    ``n_taps`` stands for no tap.
    """
    half = n_taps // 2
    head_end = min(half, n_times)
    tail_start = max(head_end, n_times - half)
    outputs = [*range(half), *range(half + n_times, min(n_fft, 2 * half + n_times))]
    times = [*range(head_end), *range(tail_start, n_times)]
    taps = [[min((output - time) % n_fft, n_taps) for time in times] for output in outputs]
    with torch.inference_mode(False):  # the cached tensor must stay usable in training
        shape = (len(outputs), len(times))
        return head_end, tail_start, torch.tensor(taps, dtype=torch.long, device=device).reshape(shape)


def _to_spectra(x: Tensor, n_fft: int) -> Tensor:
    return torch.fft.rfft(x, n_fft).permute(2, 0, 1).contiguous()


def _to_signals(spectra: Tensor) -> Tensor:
    return torch.fft.irfft(spectra.permute(1, 2, 0).contiguous())


def _bin_weights(n_fft: int, like: Tensor) -> Tensor:
    """How many bins of the full spectrum each bin of a real FFT stands for."""
    weights = torch.full((n_fft // 2 + 1,), 2, dtype=like.dtype.to_real(), device=like.device)
    weights[0] = weights[-1] = 1
    return weights


class _Spectrum(torch.autograd.Function):
    # Torch's own backward pass of a real FFT runs a complex one of twice the size.
    @staticmethod
    def forward(ctx: Any, x: Tensor, n_fft: int) -> Tensor:
        ctx.n_times, ctx.n_fft = x.shape[-1], n_fft
        return _to_spectra(x, n_fft)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        scaled = grad * (ctx.n_fft / _bin_weights(ctx.n_fft, grad))[:, None, None]
        return _to_signals(scaled)[..., : ctx.n_times], None


class _Mix(torch.autograd.Function):
    # Autograd would conjugate a copy of the batch, and multiply strided gradients one bin at a time.
    @staticmethod
    def forward(ctx: Any, spectra: Tensor, bank: Tensor) -> Tensor:
        ctx.save_for_backward(spectra, bank)
        return _to_signals(spectra @ bank.mT)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor]:
        spectra, bank = ctx.saved_tensors
        n_fft = grad.shape[-1]
        mixed = _to_spectra(grad, n_fft) * (_bin_weights(n_fft, grad) / n_fft)[:, None, None]
        spectra_grad = mixed @ bank.conj_physical() if ctx.needs_input_grad[0] else None
        return spectra_grad, (mixed.conj_physical().mT @ spectra).conj_physical()


class _PowerAndSum(torch.autograd.Function):
    # One pass over the spectra each way, with no temporary of their size.
    @staticmethod
    def forward(ctx: Any, spectra: Tensor) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(spectra)
        power = torch.linalg.vector_norm(torch.view_as_real(spectra).flatten(1), dim=1).square()
        return power, spectra[0].real.sum()

    @staticmethod
    def backward(ctx: Any, power_grad: Tensor, sum_grad: Tensor) -> Tensor:
        (spectra,) = ctx.saved_tensors
        grad = torch.view_as_complex(torch.view_as_real(spectra) * (2 * power_grad)[:, None, None, None])
        grad[0] += sum_grad
        return grad
