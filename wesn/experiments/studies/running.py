"""Running a study, and storing what it found."""

import inspect
import logging
from collections.abc import Sequence
from pathlib import Path

from wesn.errors import require
from wesn.experiments.studies.base import Data, Row, Study
from wesn.experiments.studies.statistics import summarise
from wesn.files import write_text
from wesn.reports.study import write_study
from wesn.reports.tables import write_csv

log = logging.getLogger(__name__)


def run_study(
    study: Study, data: Data, out: str | Path, title: str = "Study", config: str = ""
) -> list[Path]:
    """Run a study, and write its numbers, figures and page.

    Args:
        study: The experiment.
        data: Its recordings.
        out: A new or empty folder.
        title: The page's heading.
        config: The YAML that repeats the study, which is stored with it.

    Returns:
        The files that were written.
    """
    folder = Path(out).expanduser()
    require(
        not folder.exists() or (folder.is_dir() and not any(folder.iterdir())),
        f"{folder} already exists, and is not an empty folder. Give a new one as --out.",
    )
    folder.mkdir(parents=True, exist_ok=True)  # so that a bad path fails before the study runs
    if data.path and not study.reads_recordings:
        log.warning("This study reads no recordings, so data.path is not used.")
    elif study.reads_recordings and not data.path:
        log.warning("No --data.path is given, so the study runs on simulated EEG.")
    rows = list(study.rows(data))
    require(rows, f"{data.path} has no recording that this study can use; the notes above say why.")
    return _store(study, study.origin(data), rows, folder, title, config)


def _store(
    study: Study, origin: str, rows: Sequence[Row], folder: Path, title: str, config: str
) -> list[Path]:
    paths = [_write_csv(folder / "rows.csv", rows)]
    if config:
        paths.append(folder / "study.yaml")
        write_text(paths[-1], config)
    charts = [(chart, points) for chart in study.charts(rows) if (points := summarise(chart, rows))]
    summary = [
        {
            "figure": chart.name,
            **point._asdict(),
            "data": (chart.origin or origin).split()[0].strip(":").lower(),
        }
        for chart, points in charts
        for point in points
    ]
    paths.append(_write_csv(folder / "summary.csv", summary))
    method = " ".join((inspect.getdoc(study) or "").split("Args:")[0].split())
    page = {"title": title, "source": study.source, "method": method, "config": config}
    return paths + write_study(folder, charts, origin, **page)


def _write_csv(path: Path, rows: Sequence[Row]) -> Path:
    write_csv(path, [{key: x if x == x else None for key, x in row.items()} for row in rows])  # NaN is blank
    return path
