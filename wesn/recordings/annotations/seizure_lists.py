"""The seizure lists of CHB-MIT (``chb01-summary.txt``) and Siena (``Seizures-list-PN00.txt``)."""

import logging
import re
from pathlib import Path

from wesn.errors import InputError, require
from wesn.recordings.annotations.event_tables import Target
from wesn.recordings.formats.timestamps import DAY_S
from wesn.recordings.recording import Event

log = logging.getLogger(__name__)

SEIZURE = "sz"  # as in SzCORE
_FILE = re.compile(r"^\W*file\s*name\s*:\s*(\S+)", re.IGNORECASE | re.MULTILINE)
_TIME = re.compile(
    r"\W*(registration|file|seizure)?\s*(?:n?\s*\d+\s*)?(start|end)\s*time\s*:(.*)", re.IGNORECASE
)
_COUNT = re.compile(r"number\s+of\s+seizures[^:]*:\s*(\d+)", re.IGNORECASE)

SEIZURE_LABELS = re.compile(
    r"^sz(?![a-z])|^(?!no|bad|pre|post|.*free).*(seiz|absence)|^ictal|^(fn|gn|sp|cp|ab|tn|cn|tc|at|my)sz$",
    re.IGNORECASE,
)  # the last are TUH's types


def is_seizure_list(text: str) -> bool:
    return bool(_FILE.search(text) and re.search("seizure", text, re.IGNORECASE))


def read_seizures(path: Path, text: str, target: Target) -> list[Event] | None:
    """The seizures of ``target``; None if the list does not name it."""
    is_own = is_listed = False
    origin_s, onset_s, n_stated = None, None, None
    events: list[Event] = []
    for number, line in enumerate(text.split("\n"), 1):
        where = f"{path}, line {number}"
        if named := _FILE.match(line):
            is_own = target.is_named(named[1].strip('",;'))
            is_listed |= is_own
        elif is_own and (count := _COUNT.search(line)):
            n_stated = int(count[1])
        elif is_own and (found := _TIME.match(line)):
            of_file, is_start = (
                (found[1] or "").lower() in ("registration", "file"),
                found[2].lower() == "start",
            )
            if of_file:
                origin_s = _time_of_day_s(found[3]) if is_start else origin_s
                continue
            time_s = _seconds(found[3], origin_s, where)
            require(
                (onset_s is None) == is_start,
                f"{where}: starts and ends do not alternate. Give each seizure both.",
            )
            if onset_s is not None:
                require(time_s >= onset_s, f"{where}: the seizure ends before it starts. Correct the time.")
                events.append(Event(onset_s, time_s - onset_s, SEIZURE))
            onset_s = time_s if is_start else None
    require(onset_s is None, f"{path}: a seizure of {target.path.name} has no end time. Add it.")
    require(
        n_stated in (None, len(events)),
        f"{path} states {n_stated} seizures in {target.path.name} and times {len(events)}. Correct the list.",
    )
    return events if is_listed else None


def _time_of_day_s(text: str) -> float | None:
    found = re.match(r"\s*(\d\s?\d?)[.:](\d\d)[.:](\d\d)(?!\d)", text)
    return 3600.0 * int("".join(found[1].split())) + 60 * int(found[2]) + int(found[3]) if found else None


def _seconds(text: str, origin_s: float | None, where: str) -> float:
    """Seconds into the file, given as such or as a time of day, which may be past midnight."""
    if found := re.fullmatch(r"\s*(\d+(?:\.\d+|,\d\d?)?)\s*(s|secs?|seconds?)?\W*", text, re.IGNORECASE):
        return float(found[1].replace(",", "."))
    time_s = _time_of_day_s(text)
    if time_s is None or origin_s is None:
        raise InputError(
            f"{where}: {text.strip()[:40]!r} is not a time in the file. "
            "Write '417 seconds', or a time such as 19.58.36 below the registration's start time."
        )
    if len(re.findall(r"\d[.:]\d\d[.:]\d\d", text)) > 1:
        log.warning("%s gives several times; the first is used.", where)
    return (time_s - origin_s) % DAY_S
