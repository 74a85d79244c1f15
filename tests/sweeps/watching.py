"""What the tests of running sweeps share."""

import csv
import struct
import time

import psutil
from wandb.proto.wandb_internal_pb2 import Record

QUICK = ["--data.n_subjects=1", "--data.n_trials=10", "--trainer.max_steps=2", "--export=false"]


def results(folder):
    with (folder / "results.csv").open() as file:
        return list(csv.DictReader(file))


def wandb_run(folder):
    """The record that opens the one offline W&B run below ``folder``, and the file's bytes."""
    (path,) = folder.glob("wandb/offline-run-*/*.wandb")
    data, start = path.read_bytes(), 7
    while True:  # a LevelDB log: each record follows its checksum, length and kind
        (length,) = struct.unpack_from("<H", data, start + 4)
        record = Record.FromString(data[start + 7 : (start := start + 7 + length)])
        if record.HasField("run"):
            return record.run, data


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
