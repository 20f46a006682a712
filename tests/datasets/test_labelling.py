import numpy as np
import pandas as pd
import pytest

from faultbank import DataWarning, InputError
from faultbank.datasets.labelling import named
from faultbank.datasets.recordings import read_recordings
from faultbank.logs.cells import Cells
from faultbank.logs.maintenance import MaintenanceLog
from faultbank.logs.options import ReadOptions
from faultbank.studies.study import LogSettings, file_and_name
from tests.support import INPUTS, tank_log

START = pd.Timestamp("2024-03-01")
HOURLY = tank_log(1440, 0).assign(time=pd.date_range(START, periods=1440, freq="h"))


@pytest.fixture
def read(tmp_path):
    """Each label's rows, counted from the log's first, with their sizes."""

    def labelled(text, log=HOURLY, step=3600):
        (tmp_path / "work.csv").write_text(text)
        entries = MaintenanceLog.read(tmp_path / "work.csv", ReadOptions())
        found = read_recordings(LogSettings(inputs=INPUTS), [Cells.of(log)], [], entries)
        names = np.array([*(fault.name for fault in found.faults), "healthy"])
        time = np.hstack([own.time for own in found.logs])
        fault = np.hstack([own.fault[:, 0, 0] for own in found.labels])
        size = np.hstack([own.size[:, 0, 0] for own in found.labels])
        rows = np.rint((time - time.min()) / step).astype(int)
        return pd.DataFrame({"fault": names[fault], "size": size}, rows).sort_index()

    return labelled


def rows_of(found, name):
    return found.index[found["fault"] == name].tolist()


def test_an_entry_is_taught_from_its_middle_and_its_edges_are_left_out(read):
    found = read("start,end,fault,size\n2024-03-21 00:00,2024-03-25 04:00,leak,2.5\n")
    assert rows_of(found, "leak") == [*range(490, 571)]
    assert rows_of(found, "healthy") == [*range(430), *range(606, 1440)]
    assert set(found.loc[found["fault"] == "leak", "size"]) == {2.5}


@pytest.mark.parametrize(
    "text",
    [
        "2024-03-21T00:00:00.000000,2024-03-25T04:00:00.000000\n",
        "2024-03-21 00:00,2024-03-25 04:00\n2023-01-01 00:00,2023-01-02 00:00\n",
        "Start;End\n21.03.2024 00:00;25.03.2024 04:00\n",
        "start,end,fault\n2024-03-21 00:00,2024-03-25 04:00,\n",
    ],
)
def test_times_alone_mark_a_stretch_as_abnormal(read, text):
    assert rows_of(read(text), "abnormal") == [*range(490, 571)]


@pytest.mark.parametrize("header", ["", "start,end\n"])
def test_times_may_be_seconds(read, header):
    found = read(header + "240,290\n", tank_log(1440, 0), step=0.5)
    assert rows_of(found, "abnormal") == [*range(490, 571)]


def test_an_end_that_is_a_date_includes_that_day_and_an_empty_one_is_open(read):
    found = read("start,end,fault\n2024-03-21,2024-03-25,leak\n2024-04-21,,wear\n")
    assert rows_of(found, "leak") == [*range(492, 588)]
    assert rows_of(found, "wear")[0] == 1246
    assert rows_of(found, "healthy")[-1] < 1224


def test_rows_with_two_faults_teach_neither(read):
    found = read("start,end,fault\n2024-03-11,2024-03-20,leak\n2024-03-16,2024-03-25,wear\n")
    assert (rows_of(found, "leak")[-1], rows_of(found, "wear")[0]) == (359, 480)
    assert found.loc[360:479].empty


def test_entries_that_teach_nothing_are_named(read):
    text = "2024-03-11,2024-03-20,leak\n2025-01-01,2025-01-02,wear\n2024-04-10,2024-04-10,trip\n"
    with pytest.warns(DataWarning) as caught:
        found = read("start,end,fault\n" + text)
    said = " ".join(str(warning.message) for warning in caught)
    assert "line 3" in said
    assert "'trip' has too few rows" in said
    assert set(found["fault"]) == {"healthy", "leak"}
    assert found.loc[960:983].empty


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from,to,fault\n2024-03-11,2024-03-20,leak\n", "needs the columns start and end"),
        ("start,end\n", "has no entry"),
        ("start,end\n2024-03-20,2024-03-11\n", "line 2: the entry ends before it starts"),
        ("start,end\n2020-03-11,2020-03-20\n", "No entry .* falls within the logs"),
        ("start,end\n2024-03-11T00:00Z,2024-03-20T00:00Z\n", "only one gives .* a zone"),
        ("start,end\n45362.5,2024-03-20\n", "the column 'start' of .* has no dates"),
        ("start,end\n2024-03-11,2024-03-20\nsoon,2024-04-02\n", "line 3.*soon"),
        ("start,end,size\n2024-03-11,2024-03-20,large\n", "large"),
        ("start,end\n2024-03-01,\n", "too short to fit"),
    ],
)
def test_a_bad_maintenance_log_is_refused_with_its_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_file_name_may_hold_an_equals_sign(tmp_path):
    (tmp_path / "load=80.csv").touch()
    assert file_and_name("load=80.csv", tmp_path) == ("load=80.csv", None)
    assert file_and_name("load=80.csv=gap=2 mm", tmp_path) == ("load=80.csv", "gap=2 mm")


def test_a_name_never_overrides_a_files_own_labels():
    table = Cells.of(tank_log(100, 0).assign(fault=["healthy"] * 50 + ["leak"] * 50))
    with pytest.raises(InputError, match="its column 'fault' holds healthy"):
        named(table, "leak")


def test_a_name_typed_in_another_case_is_the_same_fault(read):
    found = read("start,end,fault\n2024-03-11,2024-03-15,Leak\n2024-04-11,2024-04-15,leak\n")
    assert set(found["fault"]) == {"healthy", "Leak"}
