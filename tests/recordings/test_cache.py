import numpy as np
import pytest

from tests.planted import write_raw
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
