import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import mne
import numpy as np
import pytest

from wesn import InputError
from wesn.datamodules import PhysioNet


def test_windows_equal_mnes_epochs(real_data):
    data = PhysioNet(str(real_data / "eegmmidb"), subjects=[1], highpass_hz=None)
    windows, labels, _ = data.dataset("test")[range(30)]
    assert [len(data.cuts[split]) for split in ("train", "val", "test")] == [48, 12, 30]
    assert set(data.layout.positions) == set(data.layout.channels)

    raw = mne.io.read_raw(real_data / "eegmmidb/S001/S001R11.edf", verbose=0)
    events, _ = mne.events_from_annotations(raw, {"T1": 1, "T2": 2}, verbose=0)
    epochs = mne.Epochs(raw, events, tmin=0, tmax=479 / 160, baseline=None, verbose=0)
    np.testing.assert_allclose(windows[:15], epochs.get_data(units="uV", verbose=0), atol=1e-3)
    assert [data.protocol.classes[x] for x in labels[:15]] == [["left", "right"][x - 1] for x in events[:, 2]]


def test_downloads_through_mne(real_data, tmp_path, monkeypatch):
    shutil.copytree(real_data / "eegmmidb/S001", tmp_path / "site/files/eegmmidb/1.0.0/S001")
    server = ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path / "site")
    )
    threading.Thread(target=server.serve_forever, daemon=True).start()
    monkeypatch.setattr(
        "mne.datasets.eegbci.eegbci.EEGMI_URL", f"http://127.0.0.1:{server.server_port}/files/eegmmidb/1.0.0/"
    )
    monkeypatch.setenv("MNE_DATASETS_EEGBCI_PATH", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    try:
        assert len(PhysioNet(subjects=[1], runs=[3, 11]).dataset("test")) == 15
        with pytest.raises(InputError, match="Cannot download subject 2"):
            PhysioNet(subjects=[2]).setup()
    finally:
        server.shutdown()
        server.server_close()


def test_refuses_runs_in_which_the_labels_mean_something_else():
    with pytest.raises(InputError, match="left-against-right"):
        PhysioNet(runs=[4, 6])
