"""The sampling rate and the pauses that a table's time column shows."""

import logging
import re
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from wesn.errors import InputError

log = logging.getLogger(__name__)

DAY_S = 86400
SECONDS_PER = {"min": 60.0}
SECONDS_PER |= dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0)
SECONDS_PER |= dict.fromkeys(("ms", "msec", "msecs", "milliseconds"), 1e-3)
SECONDS_PER |= dict.fromkeys(("us", "\u03bcs", "\xb5s", "microseconds"), 1e-6)

_LOWEST_GUESS_HZ = 25  # only one of s, ms, us and ns gives a rate from here to a thousand times this
_USUAL_RATES_HZ = np.array([100, 125, 128, 160, 200, 220, 250, 256, 300, 500, 512, 1000, 1024, 2000, 2048])
_LATE = 1.75  # times the usual step; rounding alone does not stretch a step so far
_MIN_PAUSE_IN_JITTER_S = 1.0
_MIN_STEP_BACK_S = 0.1  # a smaller one may be jitter
_SETTLING_S = 2.0  # in which stamps that were merely late have caught up


def clock_s(text: str) -> float | None:
    """Seconds in ``1:02:03.5`` or ``02:03.5``."""
    found = re.fullmatch(r"(?:(\d+):)?(\d+):([0-5]\d(?:[.,]\d+)?)", text)
    return (
        3600 * int(found[1] or 0) + 60 * int(found[2]) + float(found[3].replace(",", ".")) if found else None
    )


def time_of_day_s(text: str) -> float | None:
    """The time in a date of any local form. Day and month, which may be ambiguous, stay unread."""
    found = re.search(r"(\d+:[\d:]+(?:[.,]\d+)?) ?([ap]m)?", text.lower())
    if not found or (time_s := clock_s(found[1])) is None:
        return None
    return time_s % 43200 + 43200 * (found[2] == "pm") if found[2] else time_s


def date_s(text: str | datetime) -> float | None:
    """Seconds since 1970 of an ISO date and time; without a zone, it is taken as UTC."""
    with suppress(ValueError):
        moment = text if isinstance(text, datetime) else datetime.fromisoformat(text)
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    return None


def unix_unit_s(stamps: np.ndarray) -> float | None:
    """The seconds in the unit of Unix times in s, ms or us; None for other numbers."""
    return next((x for x in (1, 1e-3, 1e-6) if len(stamps) and np.all(abs(stamps * x - 2.5e9) < 1.5e9)), None)


def timing(
    path: Path, stamps: np.ndarray, lines: np.ndarray, unit_s: float | None, sfreq: float | None
) -> tuple[float | None, dict[int, float]]:
    """The rate, and each pause in seconds by the index of the sample that follows it.

    ``lines`` are those of ``stamps``. ``sfreq`` is a rate that is known already, if any: it settles the
    stamps' unit where ``unit_s`` is None, and is kept if they agree with it.
    """
    steps = np.diff(stamps)
    if not np.isfinite(stamps).all():
        log.warning(
            "%s, line %d has no time, so the column is not used.", path, lines[np.isfinite(stamps).argmin()]
        )
    if not len(steps) or not np.isfinite(steps).all() or not steps.any():
        return None, {}
    typical = float(np.median(steps))
    late = steps > _LATE * typical
    in_bursts = late.sum() > 3 and steps[late].sum() > steps[~late].sum()
    is_regular = typical > 0 and steps.min() >= typical / 2 and not in_bursts
    if unit_s is None:
        step = typical if is_regular else float(np.ptp(stamps)) / len(steps)
        if step == 1 and is_regular:  # a count of samples, or milliseconds at 1 kHz: nothing tells which
            return None, {int(i) + 1: (steps[i] - 1) / sfreq for i in np.flatnonzero(steps > 1) if sfreq}
        unit_s = min(1000.0 ** np.floor(np.log10(1 / (step * _LOWEST_GUESS_HZ)) / 3), 1.0)
        if unit_s != 1 and not sfreq:
            log.warning("%s: its time column has no unit, and is taken to count steps of %g s.", path, unit_s)
    steps = steps * unit_s
    if -_MIN_PAUSE_IN_JITTER_S < steps.min() < -_MIN_STEP_BACK_S:
        back = [at - 1 for at, s in lasting_jumps(stamps * unit_s, _MIN_STEP_BACK_S).items() if s < 0]
        if back:
            log.warning("%s, line %d: the clock is set back, which is ignored.", path, lines[back[0] + 1])
            steps[back] = np.median(steps)
            return timing(path, np.r_[0, steps.cumsum()], lines, 1.0, sfreq)
    # A computer stamps samples in bursts, as they arrive. Then only a long silence is a pause.
    limit_s = (
        _LATE * typical * unit_s if is_regular else max(_MIN_PAUSE_IN_JITTER_S, 5 * np.quantile(steps, 0.9))
    )
    if is_regular and np.isclose(steps, 2 * steps.min()).mean() > 0.05:  # stamps rounded to about one step
        limit_s = 2.5 * steps.min()
    paused = steps > limit_s
    period_s = steps[~paused].mean()
    if steps.min() < -min(limit_s, _MIN_PAUSE_IN_JITTER_S) or not period_s > 0:
        raise InputError(
            f"{path}, line {lines[steps.argmin() + 1]}: the time goes back. "
            "Sort the rows by time, with one recording in a file."
        )
    measured = 1 / period_s
    rounding = np.ptp(steps[~paused]) * (1 + paused.sum()) / steps[~paused].sum()
    tolerance = min(rounding, 0.02) + 1e-6 if is_regular else 0.02
    usual = _USUAL_RATES_HZ[np.abs(_USUAL_RATES_HZ - measured).argmin()]
    near = (float(x) for x in (sfreq, usual, round(measured)) if x and abs(x / measured - 1) <= tolerance)
    rate = next(near, float(f"{measured:.7g}"))
    return rate, {int(i) + 1: float(steps[i] - 1 / rate) for i in np.flatnonzero(paused)}


def lasting_jumps(stamps_s: np.ndarray, min_jump_s: float) -> dict[int, float]:
    """The lasting jumps of the clock in seconds, each by the index of the sample that follows it.

    A jump lasts if later stamps do not make up for it. Samples arrive late but never early, so the least late
    stamps on either side of a step show the clock.
    """
    from scipy.ndimage import minimum_filter1d

    steps_s, lag = np.diff(stamps_s), max(min(len(stamps_s) // 8, 1000), 1)
    period_s = np.median(stamps_s[lag:] - stamps_s[:-lag]) / lag
    if not period_s > 0:
        return {}
    size = max(min(round(_SETTLING_S / period_s), len(stamps_s) // 4), 1)
    late_s = stamps_s - period_s * np.arange(len(stamps_s))
    ahead_s = minimum_filter1d(late_s, size, mode="nearest", origin=-(size // 2))[1:]
    behind_s = minimum_filter1d(late_s, size, mode="nearest", origin=(size - 1) // 2)[:-1]
    shifts_s = ahead_s - behind_s - np.median(ahead_s - behind_s)
    jitter_s = np.median(np.ptp(late_s[: len(late_s) // size * size].reshape(-1, size), axis=1))
    is_jump = abs(shifts_s) > max(min_jump_s, 1.5 * jitter_s)
    is_jump &= (steps_s - period_s) / (shifts_s + 1e-12) > 0.5
    is_jump[: size // 2] = is_jump[len(is_jump) - size // 2 :] = False  # too near an end to tell
    is_jump |= abs(steps_s) > max(_SETTLING_S, 2 * period_s)
    # With samples arriving in bursts, several steps near a jump look like jumps. The true one is the largest.
    sizes_s = -abs(steps_s - period_s) * is_jump
    is_jump &= (sizes_s == minimum_filter1d(sizes_s, 2 * size)) | (
        abs(steps_s - period_s - shifts_s) < period_s
    )
    return {int(index) + 1: float(steps_s[index] - period_s) for index in np.flatnonzero(is_jump)}


def lost_packets(counter: np.ndarray) -> dict[int, int]:
    """The number of samples in each loss, by the index of the sample after it. The counter wraps around."""
    steps = np.diff(counter)
    if not len(steps) or not np.isfinite(steps).all() or (stride := np.median(steps)) <= 0:
        return {}
    if np.mean(steps == 0) > 0.1:  # it counts packets of several samples
        return {}
    steps = np.where(steps < 0, steps + np.ptp(counter) + stride, steps) // stride
    return {int(index) + 1: int(steps[index]) - 1 for index in np.flatnonzero(steps > 1)}
