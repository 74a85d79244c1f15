import random

import numpy as np
import pytest

from tests.planted import write_raw
from tests.recordings.files import disguise, noise, simple_edf
from wesn import InputError
from wesn.recordings import ReadOptions, read_recording

EVENTS = ((1.5, 2, "left"), (10, 0.25, "right"))


@pytest.fixture
def events(tmp_path):
    path = simple_edf(tmp_path / "run1.edf")  # 20 s at 100 Hz, from 10:00:00 on 1 February 2020

    def read(text, name="run1_events.csv"):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_recording(path).events

    return read


def test_a_table_gives_the_same_events_however_it_is_saved(events):
    rng = random.Random(0)
    for _ in range(150):
        truth = sorted(
            (rng.randrange(1, 60) / 4, 0.5, rng.choice(["left hand", "pied levé", "7"])) for _ in range(4)
        )
        truth, order = list({row[0]: row for row in truth}.values()), rng.sample(range(3), 3)
        rows = [[row[i] for i in order] for row in [("onset", "duration", "trial_type"), *truth]]
        assert list(events(data := disguise(rng, rows))) == truth, data


@pytest.mark.parametrize(
    "text",
    [
        "Start (ms),End (ms),Label\n1500,3500,left\n10000,10250,right",
        "sample,duration,event\n150,2,left\n1000,0.25,right",
        "onset,duration,label\nms,s,\n1500,2,left\n10000,0.25,right",
        "start,stop,class\n00:00:01.5,00:00:03.5,left\n0:10,0:10.25,right",
        "start,duration,class\n10:00:01.5,2 s,left\n10:00:10,250 ms,right",
        "onset,duration,description\n2020-02-01 10:00:01.5,2,left\n2020-02-01 10:00:10,0.25,right",
        "# MNE-Annotations\n# onset, duration, description\n1.5,2,left\n10,0.25,right",
        "onset\tduration\ttrial_type\tvalue\n10\t0.25\tn/a\tright\nn/a\t1\tx\t1\n1.5\t2\tleft\t3\n99\t1\tlate\t1",
        "file,onset,duration,label\nRun1.edf,1.5,2,left\nrun10.edf,3,1,x\nrun1,10,0.25,right",
    ],
)
def test_the_usual_layouts(events, text):
    assert events(text) == EVENTS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("latency,type\n150,left", "unit of the column 'latency'"),
        ("onset,label\n1500,left\n10000,right", "If they are not seconds"),
        ("onset,duration,label\n1,5,2,left", "line 2: 4 cells"),
        ("onset;duration;label\n1,500;2;left", "decimals or thousands"),
        ("onset,end,label\n5,3,left", "line 2: the event ends before"),
        ("onset,duration,label\nsoon,3,left", "line 2: 'soon' is not a number"),
        ("1.5,2,left", "no header"),
    ],
)
def test_what_is_ambiguous_names_its_cause(events, text, message):
    with pytest.raises(InputError, match=message):
        events(text)


def test_other_namesakes_do_not_stop_the_reading(events):
    assert events(b"\0\1\2\0binary\3", "run1.txt") == events("C3\nC4\n", "run1_labels.csv") == ()


def test_labels_keep_their_characters_beside_a_stray_byte(events):
    assert events("onset,label\n1,m² ü ".encode() + b"\xe9")[0].label == "m² ü é"


def test_szcore_beside_its_recording(events):
    text = "onset\tduration\teventType\tconfidence\tchannels\tdateTime\trecordingDuration\n"
    assert events(text + "3.5\t4\tsz\tn/a\tn/a\t2000-01-01 00:00:00\t20.00\n", "run1.tsv") == (
        (3.5, 4, "sz"),
    )


def test_chb_mits_summary(events):
    text = """File Name: run0.edf\nNumber of Seizures in File: 1\nSeizure Start Time: 1 seconds
    Seizure End Time: 2 seconds\n\nFile Name: run1.edf
    File Start Time: 24:21:32\nNumber of Seizures in File: 2
    Seizure 1 Start Time: 3 seconds\nSeizure 1 End Time:  5 seconds\nSeizure 2 Start Time: 11 seconds
    Seizure 2 End Time: 18 seconds"""
    assert events(text, "chb01-summary.txt") == ((3, 2, "sz"), (11, 7, "sz"))
    with pytest.raises(InputError, match="states 3 seizures"):
        events(text.replace("File: 2", "File: 3"), "chb01-summary.txt")


def test_sienas_list_past_midnight_and_with_a_mistyped_end(events, caplog):
    text = """Seizure n 1\nFile name: run1.edf\nRegistration start time: 23.59.55
    Registration end time: 00.00.15
    Seizure start time: 23.59.58\nSeizure end time: 00:00:02

    Seizure n 2\nStart time: 00.00.10\nEnd time: 01.00.12"""
    assert events(text, "Seizures-list-PN00.txt") == ((3, 4, "sz"), (15, 5, "sz"))
    assert "ends 3597 s after the recording" in caplog.text


def test_an_events_file_replaces_annotations_but_not_bad_stretches(tmp_path):
    path = simple_edf(tmp_path / "a.edf", notes=[(1, 1, b"old"), (5, 1, b"BAD_move")])
    (tmp_path / "cues.csv").write_text("onset,label\n2,new\n")
    options = ReadOptions(events_file=str(tmp_path / "cues.csv"))
    assert read_recording(path, options=options).events == ((2, 0, "new"), (5, 1, "BAD_move"))
    with pytest.raises(InputError, match="which of the recordings"):
        read_recording(path, options=options.bound_to([path, tmp_path / "b.edf"]))
    assert read_recording(path, options=options.bound_to([tmp_path / "b.edf"])).events[0].label == "old"


def test_a_stimulus_channel_adds_what_the_annotations_lack(tmp_path):
    codes = np.zeros(1000)
    codes[100:102], codes[300:400], codes[400:402], codes[700:702] = 1, 2, 1, 3
    signals, types = np.array([noise(1, 1000)[0], 1e6 * codes]), ["eeg", "stim"]
    path = write_raw(tmp_path / "a_raw.fif", signals, ["C3", "STI 014"], [(7, 1, "rest")], 100, types)
    assert read_recording(path).events == ((1, 0, "1"), (3, 1, "2"), (4, 0, "1"), (7, 1, "rest"))


def test_real_seizure_lists(real_data, tmp_path):
    for name, file, seizure in [
        ("chb05_06", "chb05-summary", (417, 115)),
        ("PN00-5", "Seizures-list-PN00", (904, 67)),
    ]:
        options = ReadOptions(events_file=str(real_data / f"formats/annotations/{file}.txt"))
        path = simple_edf(tmp_path / f"{name}.edf", ["C3"], 1000)
        assert read_recording(path, options=options).events == ((*seizure, "sz"),)
