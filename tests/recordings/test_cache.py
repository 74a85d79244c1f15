import logging
import multiprocessing
import resource

import numpy as np
import pytest

from tests.planted import write_raw
from tests.recordings.files import noise, simple_edf
from wesn import InputError
from wesn.recordings import read_recording
from wesn.recordings.cache import Cache, fingerprint


@pytest.fixture
def fetch(tmp_path):
    path = write_raw(
        tmp_path / "a_raw.fif", np.arange(1, 201.0).reshape(2, 100), ["C3", "C4"], [(0, 0.5, "x")]
    )

    def run():
        reads = []
        recording = Cache(tmp_path / "cache").fetch(
            fingerprint(path), lambda: reads.append(1) or read_recording(path)
        )
        return recording, len(reads)

    return run


def test_a_second_fetch_reads_nothing(fetch):
    (first, n_first), (second, n_second) = fetch(), fetch()
    assert (n_first, n_second) == (1, 0)
    assert (second.layout, second.events) == (first.layout, ((0, 0.5, "x"),))
    np.testing.assert_allclose(second.signals[1, :2], [101, 102], rtol=1e-6)


def test_a_changed_recording_is_read_again(fetch, tmp_path):
    fetch()
    write_raw(tmp_path / "a_raw.fif", np.arange(7, 207.0).reshape(2, 100), ["C3", "C4"], [(0, 0.5, "x")])
    assert fetch()[0].signals[0, 0] == pytest.approx(7)


@pytest.mark.parametrize("suffix", ["npy", "json"])
def test_a_damaged_entry_is_rebuilt(fetch, tmp_path, suffix):
    fetch()
    (entry,) = (tmp_path / "cache").glob(f"*.{suffix}")
    entry.write_bytes(entry.read_bytes()[:-4] + b"oops")
    recording, n_reads = fetch()
    assert n_reads == 1
    assert recording.signals[1, -1] == pytest.approx(200)


def test_an_altered_fact_is_noticed(fetch, tmp_path):
    fetch()
    (entry,) = (tmp_path / "cache").glob("*.json")
    entry.write_text(entry.read_text().replace('"x"', '"y"'))
    assert fetch()[0].events[0].label == "x"


def test_an_events_file_that_comes_changes_or_goes_is_noticed(fetch, tmp_path):
    fetch()
    for label in ("new", "newer"):
        (tmp_path / "a_events.tsv").write_text(f"onset\tduration\ttrial_type\n0\t0.5\t{label}\n")
        assert fetch()[0].events[0].label == label
    (tmp_path / "a_events.tsv").unlink()
    assert fetch()[0].events[0].label == "x"


def test_notes_are_shown_again_from_the_cache(tmp_path, caplog):
    path = simple_edf(tmp_path / "a.edf", ["C3", "C3"])
    for _ in range(2):
        Cache(tmp_path / "cache").fetch("key", lambda: read_recording(path))
    assert caplog.text.count("duplicate") == 2


def _fill(folder, path, barrier):
    barrier.wait()
    for key in range(15):
        signals = Cache(folder).fetch(key, lambda: read_recording(path)).signals
        np.testing.assert_array_equal(signals[:], noise(2, 2000))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_two_processes_fill_one_cache_at_once(tmp_path):
    context = multiprocessing.get_context("fork")
    arguments = (tmp_path / "cache", simple_edf(tmp_path / "a.edf"), context.Barrier(2))
    runs = [context.Process(target=_fill, args=arguments) for _ in range(2)]
    for run in runs:
        run.start()
    for run in runs:
        run.join()
    assert [run.exitcode for run in runs] == [0, 0]
    assert len(list((tmp_path / "cache").iterdir())) == 2 * 15


def test_a_disk_without_room_gives_a_message_and_spoils_nothing(fetch, tmp_path):
    fetch()
    before, recording = set((tmp_path / "cache").iterdir()), read_recording(simple_edf(tmp_path / "b.edf"))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limits[1]))  # writes really fail part-way
    try:
        with pytest.raises(InputError, match="cache.*full.*cache_dir"):
            Cache(tmp_path / "cache").fetch("other", lambda: recording)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert set((tmp_path / "cache").iterdir()) == before
    assert fetch()[1] == 0


def test_a_program_without_log_handlers_sees_the_notes_of_a_first_reading(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(logging.getLogger("wesn"), "handlers", [])
    monkeypatch.setattr(logging.getLogger("wesn"), "propagate", False)
    path = write_raw(tmp_path / "a_raw.fif", np.array([np.arange(1, 101.0), np.ones(100)]), ["C3", "C4"])
    for _ in ("read", "cached"):
        Cache(tmp_path / "cache").fetch(fingerprint(path), lambda: read_recording(path))
        assert capsys.readouterr().err.count("C4 is flat") == 1
