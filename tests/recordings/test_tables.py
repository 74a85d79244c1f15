import random
from datetime import datetime, timedelta

import numpy as np
import pytest

from tests.recordings.files import disguise, noise, write_table
from wesn import InputError
from wesn.recordings import ReadOptions, read_recording
from wesn.recordings.tables import Table

X = noise(4, 500) + 0.25
GIVEN = ReadOptions(file_sfreq=100, unit="uV")


def test_a_table_gives_the_same_recording_however_it_is_saved(tmp_path):
    rng = random.Random(0)
    rows = [["Time (s)", "Fp1 (uV)", "C3 (uV)", "Marker"]]
    rows += [[i / 100, float(X[0, i]), float(X[1, i]), "go" * (i == 7)] for i in range(30)]
    for _ in range(150):
        (tmp_path / "a.csv").write_bytes(data := disguise(rng, rows))
        recording = read_recording(tmp_path / "a.csv")
        assert (recording.sfreq, recording.layout.channels) == (100, ("Fp1", "C3")), data
        assert (recording.signals.tolist(), recording.events) == (X[:2, :30].tolist(), ((0.07, 0, "go"),)), (
            data
        )


def test_any_text_gives_a_recording_or_a_message(tmp_path):
    rng, n_read = random.Random(0), 0
    pieces = [
        "1",
        "2.5",
        "3,5",
        ",",
        ",",
        ";",
        "\t",
        " ",
        '"',
        "\n",
        "\n",
        "C3",
        "time",
        "#",
        "n/a",
        "uV",
        "marker",
    ]
    for _ in range(600):
        (tmp_path / "a.csv").write_text("".join(rng.choices(pieces, k=rng.randrange(25))))
        try:
            n_read += np.isfinite(read_recording(tmp_path / "a.csv", options=GIVEN).signals).all()
        except InputError as error:
            assert "a.csv" in str(error)  # noqa: PT017 (either outcome is right)
    assert n_read


@pytest.mark.parametrize(
    ("text", "numbers"),
    [
        ("1.234,5;2,5", [1234.5, 2.5]),
        ('"1,234.5","2,000"', [1234.5, 2000]),
        ("1 234,5;\N{MINUS SIGN}1e-3", [1234.5, -0.001]),
        ("1,250;0,500", [1.25, 0.5]),
    ],
)
def test_numbers_in_local_spellings(tmp_path, text, numbers):
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    table = Table(tmp_path / "a.csv")
    assert [table.number(table.rows()[0], column) for column in (0, 1)] == numbers


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("C3;C4\n1,250;2\n3;4\n5;6\n", "line 2: .* decimals or thousands"),
        ("C3,C4\n1,2\n3,#VALUE!\n5,6\n", "line 3: '#VALUE!' is not a number"),
        ("C3,C4\n1,2\n3,4,5\n5,6\n", "line 3: 3 cells"),
        ("C3,C4\n1,5,2,5\n3,5,4,5\n5,5,6,5\n7,5,8,5\n9,5,1,5\n", "decimal comma"),
        ("C3 C4 Cz\n1 2 3\n3 4\n5 6 7\n", "line 3: 2 cells"),
        ("time,C3\n0,1\n0.01,2\n0.02,3\n-5,4\n", "line 5: the time goes back"),
        ("C3,C4,Cz\n#REF!,2.5,3\n4,5,6\n7,8,9\n", "line 2: '#REF!' is not a number"),
        ("time,C3\n0:00.00,1\n0:00.01,2\nTotal,3\n", "line 4 has no time"),
        ("onset,duration,label\n1,2,3\n", "table of events"),
        ("Some words\nand more\n", "not a recording"),
    ],
)
def test_what_is_ambiguous_or_wrong_names_its_cause(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_recording(tmp_path / "a.csv", options=GIVEN)


def test_asks_at_once_for_what_is_lacking(tmp_path):
    path = write_table(tmp_path / "a.csv", ["index", "C3"], [range(500), X[0]])
    with pytest.raises(InputError, match="sampling rate or its unit.*--file_sfreq.*--unit"):
        read_recording(path)
    recording = read_recording(path, options=ReadOptions(file_sfreq=250, unit="mV"))
    assert (recording.duration_s, recording.signals.tolist()) == (2, [(1000 * X[0]).tolist()])


def test_what_the_file_states_outranks_the_options(tmp_path, caplog):
    path = write_table(tmp_path / "a.csv", ["C3", "C4"], X[:2], "Sampling rate: 250 Hz\nUnit: mV\n")
    recording = read_recording(path, options=GIVEN)
    assert (recording.sfreq, recording.signals[0, 0]) == (250, 1000 * X[0, 0])
    assert "the options give 100 Hz" in caplog.text


@pytest.mark.parametrize(
    ("name", "stamp"),
    [
        ("time", lambda t: round(t, 3)),
        ("Time (ms)", lambda t: 1000 * t),
        ("timestamp", lambda t: round(1.6e12 + 1000 * t)),
        (
            "time",
            lambda t: f"{datetime(2020, 1, 2, 12, 59, 59) + timedelta(seconds=t):%d/%m/%Y %I:%M:%S.%f %p}",
        ),
        ("TimeStamp", lambda t: datetime(2020, 1, 1, 23, 59, 59) + timedelta(seconds=t)),
        ("time", lambda t: f"{datetime(2020, 1, 1, 23, 59, 59) + timedelta(seconds=t):%H:%M:%S.%f}"),
    ],
)
def test_a_time_column_gives_the_rate_and_the_pauses(tmp_path, name, stamp):
    times = [stamp(sample / 256) for sample in (*range(256), *range(512, 756))]
    recording = read_recording(write_table(tmp_path / "a.csv", [name, "C3_uV"], [times, X[0]]))
    assert (recording.sfreq, recording.gaps, recording.signals[0, 512]) == (256, ((1, 2),), X[0, 256])


def test_stamps_that_come_in_bursts_make_no_gaps(tmp_path):
    times = [1.6e9 + sample // 4 * 4 / 256 + sample % 4 * 1e-5 for sample in range(500)]
    header = ["timestamps", "TP9", "AF7", "AF8", "TP10", "Right AUX"]
    recording = read_recording(write_table(tmp_path / "a.csv", header, [times, *X, X[0]]))
    assert (recording.sfreq, recording.gaps, recording.signals.tolist()) == (256, (), X.tolist())


def test_muse_gives_its_raw_columns_and_its_rows_of_events(tmp_path):
    lines = [f"2020-01-01 10:00:{i / 256:06.3f},0.5,{','.join(map(str, X[:, i]))}," for i in range(500)]
    lines.insert(128, "2020-01-01 10:00:00.500,,,,,,/muse/elements/blink")
    (tmp_path / "a.csv").write_text(
        "\n".join(["TimeStamp,Delta_TP9,RAW_TP9,RAW_AF7,RAW_AF8,RAW_TP10,Elements", *lines])
    )
    recording = read_recording(tmp_path / "a.csv")
    assert (recording.sfreq, recording.layout.channels) == (256, ("TP9", "AF7", "AF8", "TP10"))
    assert (recording.signals.tolist(), recording.events) == (X.tolist(), ((0.5, 0, "/muse/elements/blink"),))


@pytest.mark.parametrize(
    "header", [["Sample Index", "EXG Channel 0", "EXG Channel 1", "Accel Channel 0"], []]
)
def test_openbci_with_lost_packets_and_named_electrodes(tmp_path, header):
    counter = [sample % 256 for sample in (*range(250), *range(275, 525))]
    above = "%OpenBCI Raw EEG Data\n%Number of channels = 2\n%Sample Rate = 250.0 Hz\n"
    path = write_table(tmp_path / "a.txt", header, [counter, *X[:3]], above)
    recording = read_recording(path, options=ReadOptions(channel_names="C3,C4"))
    assert (recording.layout.channels, recording.gaps) == (("C3", "C4"), ((1, 1.1),))
    assert recording.signals[:, 275:].tolist() == X[:2, 250:].tolist()


@pytest.mark.parametrize("missing", ["", "NaN", "n/a"])
def test_missing_samples_keep_their_place(tmp_path, missing):
    columns = [[*row[:100], *[missing] * 50, *row[150:]] for row in X[:2]]
    recording = read_recording(write_table(tmp_path / "a.csv", ["C3", "C4"], columns), options=GIVEN)
    assert (recording.gaps, recording.signals[0, 150]) == (((1, 1.5),), X[0, 150])


def test_a_table_without_a_header_either_way_round(tmp_path):
    for columns in (X, X.T, [np.arange(500) / 100, *X]):
        recording = read_recording(write_table(tmp_path / "a.csv", [], columns), options=GIVEN)
        assert (recording.layout.channels, recording.signals.tolist()) == (
            ("ch1", "ch2", "ch3", "ch4"),
            X.tolist(),
        )


@pytest.mark.parametrize(("units", "scale"), [("mV,[mV]", 1000), ("-,-", 1)])
def test_a_row_of_units_is_no_sample(tmp_path, units, scale):
    path = write_table(tmp_path / "a.csv", [], X[:2], f"C3,C4\n{units}\n")
    assert read_recording(path, options=GIVEN).signals.tolist() == (scale * X[:2]).tolist()


def test_a_column_of_classes_gives_events(tmp_path):
    path = write_table(tmp_path / "a.csv", ["C3", "label"], [X[0], [0.0] * 200 + [1.0] * 300])
    assert read_recording(path, options=GIVEN).events == ((0, 2, "0"), (2, 3, "1"))


def test_a_last_line_that_was_cut_off_is_left_out(tmp_path, caplog):
    (tmp_path / "a.csv").write_text("C3,C4,Cz\n1,2,3\n4,5,6\n7,8,9\n10,1")
    assert read_recording(tmp_path / "a.csv", options=GIVEN).signals.shape == (3, 3)
    assert "cut short in line 5" in caplog.text
