"""What the tests of running sweeps share."""

import csv
import time

import psutil
from wandb.proto.wandb_internal_pb2 import Record

QUICK = ["--data.n_subjects=1", "--data.n_trials=10", "--trainer.max_steps=2", "--export=false"]
SMALL_CAP = "--data.channels=C3,Cz,C4"  # the readouts of all 64 channels take seconds to solve


def results(folder):
    with (folder / "results.csv").open() as file:
        return list(csv.DictReader(file))


def wandb_records(path):
    """W&B's offline log is LevelDB's: 32 KiB blocks of fragments, each after a 7-byte header."""
    log, position, record = path.read_bytes(), 7, b""
    while position + 7 <= len(log):
        if (room := -position % 32768) and room < 7:
            position += room
            continue
        size, kind = int.from_bytes(log[position + 4 : position + 6], "little"), log[position + 6]
        record, position = record + log[position + 7 : position + 7 + size], position + 7 + size
        if kind in (1, 4):  # a whole record, or its last fragment
            yield Record.FromString(record)
            record = b""


def wandb_run(folder):
    """The record that opens the one offline W&B run below ``folder``, and the file's bytes."""
    (path,) = folder.glob("wandb/offline-run-*/*.wandb")
    return next(x.run for x in wandb_records(path) if x.HasField("run")), path.read_bytes()


def wandb_entries(path, kind):
    return [getattr(record, kind) for record in wandb_records(path) if record.HasField(kind)]


def eventually(condition):
    for _ in range(3000):
        if result := condition():
            return result
        time.sleep(0.05)
    raise TimeoutError


def is_over(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
