"""A sweep over 5 rates against 5 separate runs: ``python -m benchmarks.sweep DATA [TRAIN OPTION...]``.

DATA holds PhysioNet's files. Both sides run one training at a time, from the command line, and write whole
run folders; only the sweep also logs to W&B. It runs amid the separate runs, so that a drift in the
machine's speed hits both.
"""

import json
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from wesn.experiments.sweeps.sweep_file import read_plan

TARGET = 0.6


def seconds(*arguments: object) -> float:
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-m", "wesn", *map(str, arguments)], capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stderr)
    return time.perf_counter() - start


def main() -> None:
    data, *extra = sys.argv[1:]
    options = ["--config=physionet", "--config=dynamic", f"--data.path={data}", *extra]
    rates = read_plan("rates").parameters["budget.rate"].grid()
    with TemporaryDirectory() as scratch:
        out = Path(scratch)
        # Fills the cache of recordings, which neither side should pay for.
        seconds("train", *options, "--trainer.max_steps=1", "--export=false", f"--out={out / 'warm'}")
        separate = 0.0
        for index, rate in enumerate(rates):
            if index == len(rates) // 2:
                swept = seconds("sweep", "rates", f"--out={out / 'sweep'}", *options)
            separate += seconds("train", *options, f"--budget.rate={rate}", f"--out={out / str(index)}")
        n_equal = sum(
            json.loads((out / f"{index}/metrics.json").read_text())
            == json.loads((out / f"sweep/trial-{index:03d}/metrics.json").read_text())
            for index in range(len(rates))
        )
    print(f"{len(rates)} separate runs: {separate:.1f} s\nOne sweep:       {swept:.1f} s")
    print(f"Ratio:           {swept / separate:.2f} (target: at most {TARGET})")
    print(f"Equal metrics:   {n_equal} of {len(rates)} trials")


if __name__ == "__main__":
    main()
