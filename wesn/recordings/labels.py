"""Channel labels, in one spelling."""

import re
from functools import cache

from wesn.recordings.positions import standard_positions

_OLD_NAMES = {"t3": "T7", "t4": "T8", "t5": "P7", "t6": "P8"}
_COMMON_REFERENCES = {"ref", "le", "avg", "ar", "car"}
_NOT_EEG = re.compile(
    r"(?<![a-z])([hv]?eog|e[ck]g|emg|resp|spo2|sao2|pleth|photic|status|trigger|marker|event|sti|temp|acc)",
    re.IGNORECASE,
)


def normalise(label: str) -> str:
    """``Fc5.`` is ``FC5``, ``EEG FP1-REF`` is ``Fp1``, ``T3-T5`` is ``T7-P7``; unknown names stay."""
    bare = re.sub(r"^EEG[\s_:-]+(?=[a-z])", "", label.strip(), flags=re.IGNORECASE)
    ends = [end.strip(" .") for end in bare.split("-")]
    if len(ends) == 2 and ends[1].lower() in _COMMON_REFERENCES and ends[0].lower() in _spellings():
        ends.pop()
    return "-".join(_spellings().get(end.lower(), end) for end in ends)


def is_eeg(label: str) -> bool:
    """False for the names of other sensors and for dummies, which many files mark as EEG."""
    return not _NOT_EEG.search(label) and not re.fullmatch(r"[\s.-]*(-\d+)?", label)


@cache
def _spellings() -> dict[str, str]:
    return {name.lower(): name for name in standard_positions()} | _OLD_NAMES
