"""What the seizure studies measure, and how they caption and draw it."""

from collections.abc import Sequence
from math import inf
from pathlib import Path

from wesn.experiments.studies.base import Row
from wesn.experiments.studies.statistics import MEDIAN
from wesn.reports.study import Axis, Chart

AUC = Axis("auc", "AUC over time samples", bounds=(0, 1))
_ALARMS = Axis("false_alarms_per_day", "false alarms per day", "symlog")


def real_origin(path: str) -> str:
    return f"Real EEG: the annotated seizures in the folder {Path(path).name}."


def alarm_column(per_day: float | None) -> Row:
    # To leave out a subject who never reaches the sensitivity would flatter the median.
    return {_ALARMS.key: inf if per_day is None else per_day}


def alarm_chart(x: Axis, rows: Sequence[Row], sensitivity: float, series: str | None = None) -> Chart:
    hours = sum({row["unit"]: row["hours"] for row in rows}.values())
    title = f"False alarms at {sensitivity:.0%} sensitivity, from {hours:.1f} h of EEG in all"
    return Chart("false_alarms", title, x, [_ALARMS], MEDIAN, series)
