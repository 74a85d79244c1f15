"""``wesn train``."""

import json
import sys
from collections.abc import Sequence
from contextlib import nullcontext, redirect_stdout
from pathlib import Path

from wesn.experiments.training import train_from_arguments
from wesn.reports.summary import print_summary


def run(argv: Sequence[str]) -> None:
    sys.path.append(str(Path.cwd()))  # for a class_path in the user's own file
    as_json = "--json" in argv
    with redirect_stdout(sys.stderr) if as_json else nullcontext():
        trained = train_from_arguments(argv)
    if as_json:
        print(json.dumps(trained.metrics, indent=2))
    else:
        print_summary(trained.metrics, trained.folder)
