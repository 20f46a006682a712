"""Files that are easy to misread without noticing."""

import datetime
import io
import struct
from pathlib import Path

import hdf5storage
import numpy as np
import pandas as pd
import pytest

import faultbank
from faultbank import DataWarning, InputError
from faultbank.logs.cells import Cells
from faultbank.logs.maintenance import MaintenanceLog
from faultbank.logs.options import ReadOptions
from faultbank.logs.tidy.clock import Clock
from tests.support import labview, matlab

STAMPS = ["2025-03-01 10:00:00", "2025-03-01 10:01:00", "2025-03-01 10:07:00"]
FLOW = np.array([5.5, 6.5, 7.5])


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "log").write_bytes(content.encode() if isinstance(content, str) else content)
        return faultbank.read_log(tmp_path / "log", **options)

    return read


def test_each_segment_of_labview_has_its_own_channels(read):
    first, second = pd.DataFrame({"a": [1, 2], "b": [3, 4]}), pd.DataFrame({"c": [5], "a": [6]})
    found = read(labview((0, 0, first), (2, 2, second)))
    expected = {"time": [0, 1, 2], "a": [1, 2, 6], "b": [3, 4, None], "c": [None, None, 5]}
    pd.testing.assert_frame_equal(found, pd.DataFrame(expected, dtype=float))
    side_by_side = read(labview((0, 0, first[["a"]]), (0, 0, first[["b"]])))
    assert side_by_side.to_dict("list") == {"time": [0, 1], "a": [1, 2], "b": [3, 4]}


def test_where_x_begins_anew_the_segment_s_clock_counts(read):
    part = pd.DataFrame({"a": [1, 2]})
    assert [*read(labview((0, 0, part), (30, 0, part), (45, 0, part)))["time"]] == [
        0,
        1,
        30,
        31,
        45,
        46,
    ]


@pytest.mark.parametrize("kind", ["cells", "characters", "cells of 7.3"])
def test_a_matlab_time_may_be_text(read, tmp_path, kind):
    variables = {"flow": FLOW, "time": np.array(STAMPS, str if kind == "characters" else object)}
    hdf5storage.savemat(str(tmp_path / "a.mat"), variables, store_python_metadata=False)
    found = read((tmp_path / "a.mat").read_bytes() if "7.3" in kind else matlab(variables))
    assert found.to_dict("list") == {"time": STAMPS, "flow": [*FLOW]}


def test_each_matlab_object_is_named_as_left_out(read):
    def element(kind, *parts):
        content = b"".join(parts)
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def flags(kind):
        return element(6, struct.pack("<II", kind, 0))

    def opaque(name, kind):
        one = flags(13), element(5, struct.pack("<ii", 1, 1)), element(1), element(6, bytes(4))
        names = (element(1, own) for own in (name, b"MCOS", kind))
        return element(14, flags(17), *names, element(14, *one))

    content = matlab({"flow": FLOW}) + opaque(b"t", b"datetime") + opaque(b"age", b"duration")
    with pytest.warns(DataWarning) as said:
        assert [*read(content)] == ["flow"]
    assert "'t' is a datetime" in str(said[0].message)
    assert "'age' is a duration" in str(said[1].message)


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_a_name_may_be_wrapped(read, ending):
    head = 'time,"flow\n[m3/h]","a, ""b""\n\nc"\n'
    text = f"{head}0,1.5,2\n1,2.5,3\n{head}2,3.5,4\n".replace("\n", ending)
    expected = {"time": [0, 1, 2], "flow [m3/h]": [1.5, 2.5, 3.5], 'a, "b" c': [2, 3, 4]}
    assert read(text).to_dict("list") == expected
    with pytest.raises(InputError, match="line 6: 4 fields"):
        read(f"{head}0,1.5,2\n1,2,3,4\n2,1,1\n3,1,1\n")


@pytest.mark.parametrize("delimiter", [",", ";", "\t", "|"])
@pytest.mark.parametrize(
    "note", ["ns=2;s=Flow", "Pump1|Flow", "RUN;AUTO", "a\tb", "1,5 up", "101;102;103;104", "x y"]
)
def test_a_note_does_not_decide_the_delimiter(read, delimiter, note):
    frame = pd.DataFrame({"time": STAMPS, "note": note, "flow": FLOW})
    for quoting in (0, 2):
        found = read(frame.to_csv(sep=delimiter, index=False, quoting=quoting), tag_column="none")
        assert found.to_dict("list") == frame.to_dict("list")


def test_nor_does_a_title(read):
    assert read("Plant A, line 2\n\n0,5|429\n1,5|443\n").values.tolist() == [[0.5, 429], [1.5, 443]]


def entries(path, content, zone=None):
    """With the hours from the first entry's start to its end."""
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    log = Cells(pd.DataFrame({"time": STAMPS}), options=ReadOptions(timezone=zone))
    (clock := Clock()).read(log, "time")
    found = MaintenanceLog.read(path, ReadOptions(timezone=zone))
    return [*found.faults], round(float(np.diff(found.spans(clock, log)[0])[0]) / 3600, 3)


@pytest.mark.parametrize(
    ("row", "hours"),
    [
        ("7 Jan 2025,8 Jan 2025", 48),
        ("7 Jan 25,8 Jan 25", 48),
        ("07-Jan-2025,08-Jan-2025", 48),
        ('"January 7, 2025","January 8, 2025"', 48),
        ("20250107,20250108", 48),
        ("2025-01-07 00:00,2025-01-08 00:00", 24),
    ],
)
def test_an_end_without_a_time_of_day_includes_its_day(tmp_path, row, hours):
    assert entries(tmp_path / "a", f"start,end,fault\n{row},leak\n") == (["leak"], hours)


def test_so_does_a_spreadsheet_s_date_and_the_day_of_23_hours(tmp_path):
    days = {"start": [datetime.date(2025, 3, 29)], "end": [datetime.date(2025, 3, 30)]}
    pd.DataFrame(days).to_excel(file := io.BytesIO(), index=False)
    assert entries(tmp_path / "a", file.getvalue(), "Europe/Berlin")[1] == 47


def test_the_faults_are_named_or_it_is_said_that_they_are_not(tmp_path):
    text = "start,end,NAME\n2025-01-07,2025-01-08,leak\n"
    assert entries(tmp_path / "a", text.replace("NAME", "Cause"))[0] == ["leak"]
    with pytest.warns(DataWarning, match="every entry is 'abnormal'.*Befund"):
        assert entries(tmp_path / "a", text.replace("NAME", "Befund"))[0] == ["abnormal"]


def test_what_prepare_escapes_is_read_back(cli):
    Path("a.csv").write_text("time,=cmd,-x,unit\n0,1,2,-A\n1,2,4,-A\n")
    assert cli("prepare", "a.csv", "--asset", "unit", "--out", "b.csv").code == 0
    assert Path("b.csv").read_text().startswith("time,'=cmd,'-x,unit\n0,1,2,'-A")
    assert cli("prepare", "b.csv", "--asset", "unit").out == Path("b.csv").read_text()
    assert Cells.of(pd.read_csv("b.csv")).find("=cmd") == "'=cmd"


def test_two_outputs_cannot_share_a_file(cli):
    ended = cli("diagnose", "model", "log.csv", "--out", "x", "--report", "sub/../x")
    assert (ended.code, "two outputs" in ended.err) == (2, True)
