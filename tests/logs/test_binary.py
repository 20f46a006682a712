"""Workbooks, Parquet and MATLAB files, each written by another library than the one that reads."""

import datetime
import io
import re
import zipfile

import h5py
import hdf5storage
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

from faultbank import InputError, read_log
from faultbank.logs.cells import Cells
from faultbank.logs.options import LogSchema, ReadOptions
from faultbank.logs.read import read_bytes
from faultbank.logs.tidy.clock import Clock
from tests.support import assert_same_verdicts, crashing_matlab, matlab, zipped

TIME, FLOW, PAIR = np.arange(5) / 2, np.arange(5) ** 2 + 0.25, np.arange(10.0).reshape(5, 2)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "log").write_bytes(content)
        return read_log(tmp_path / "log", **options)

    return read


def workbook(rows, number_format=None):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for cell in book.active["A"] if number_format else ():
        cell.number_format = number_format
    book.save(file)
    return file.getvalue()


def with_sheet_changed(content, pattern, replacement):
    parts = {
        n: zipfile.ZipFile(io.BytesIO(content)).read(n)
        for n in zipfile.ZipFile(io.BytesIO(content)).namelist()
    }
    sheet = "xl/worksheets/sheet1.xml"
    changed, count = re.subn(pattern, replacement, parts[sheet])
    assert count
    return zipped(parts | {sheet: changed})


def test_rows_beyond_a_workbook_s_stored_dimension_are_read(read):
    content = workbook([("time", "flow"), *zip(TIME, FLOW, strict=True)])
    short = with_sheet_changed(content, b'dimension ref="A1:B6"', b'dimension ref="A1:A2"')
    assert read(short).to_dict("list") == {"time": [*TIME], "flow": [*FLOW]}


def test_an_old_workbook_is_read(read):
    book, file = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("log")
    for at, row in enumerate([("time", 101), *zip(TIME, FLOW, strict=True)]):
        for column, cell in enumerate(row):
            sheet.write(at, column, cell)
    book.save(file)
    assert read(file.getvalue()).to_dict("list") == {"time": [*TIME], "101": [*FLOW]}


@pytest.mark.parametrize(
    "write",
    [lambda frame: workbook([[*frame], *frame.to_numpy().tolist()]), pd.DataFrame.to_parquet],
)
def test_text_that_may_group_thousands_is_refused_in_any_format(read, write):
    content = write(pd.DataFrame({"time": [0.5, 1.125], "flow": ["1,632", "1,633"]}))
    with pytest.raises(InputError, match=r"'1,63.' may be a decimal mark"):
        read(content)
    assert read(content, decimal=",").to_numpy().tolist() == [[0.5, 1.632], [1.125, 1.633]]
    assert read(content, decimal=".")["flow"].tolist() == [1632, 1633]


@pytest.mark.parametrize("number_format", ["[h]:mm:ss", "h:mm:ss"])
@pytest.mark.parametrize("first", [23, 49])
def test_durations_keep_their_days(read, number_format, first):
    hours = first + np.arange(4)
    rows = [("time", "flow"), *((hour / 24, 1) for hour in hours)]
    clock = Clock()
    seconds, stamps = clock.read(Cells.of(read(workbook(rows, number_format))), "time")
    assert seconds.tolist() == (3600 * hours).tolist()
    assert list(clock.write(seconds[-1:], stamps)) == [f"{hours[-1]}:00:00"]


def test_a_workbook_s_midnight_is_written_as_its_other_times(read):
    times = [datetime.datetime(2024, 3, 1, hour) for hour in (0, 1)]
    frame = read(workbook([("time", "flow"), *((time, 1) for time in times)]))
    assert frame["time"].tolist() == [time.isoformat() for time in times]


ROWS = 50_010
INDICES = {
    "range": pd.RangeIndex(100, 100 + 5 * ROWS, 5, name="time"),
    "durations": pd.to_timedelta(np.arange(ROWS), "s"),
    "two levels": pd.MultiIndex.from_product([range(ROWS // 2), [0.5, 2]], names=["time", "x"]),
}


@pytest.mark.parametrize("kind", INDICES)
def test_a_parquet_file_keeps_its_index(read, kind):
    frame = pd.DataFrame({"flow": np.arange(ROWS) % 7.0}, INDICES[kind])
    expected = frame.reset_index(names=[name or "time" for name in frame.index.names])
    pd.testing.assert_frame_equal(read(frame.to_parquet()), expected, check_dtype=False)


def test_a_grid_may_have_its_time_and_position_as_the_index(grid_model, faulty_grid_log):
    indexed = grid_model.diagnose(faulty_grid_log.set_index(["time", "x"]))
    assert_same_verdicts(indexed, grid_model.diagnose(faulty_grid_log))


def matlab_73(variables, path):
    hdf5storage.savemat(str(path), variables, store_python_metadata=False, oned_as="column")
    return path.read_bytes()


def scope():
    signals = np.zeros((1, 2), [("values", "O"), ("dimensions", "O"), ("label", "O")])
    signals[0, 0], signals[0, 1] = (FLOW[:, None], 1.0, "flow"), (PAIR, 2.0, "heat")
    return {"ScopeData": {"time": TIME[:, None], "signals": signals, "blockName": "rig/Scope"}}


@pytest.mark.parametrize("version", ["4", "5", "7.3"])
@pytest.mark.parametrize("simulink", [False, True])
def test_every_version_of_matlab_gives_the_same_columns(read, tmp_path, version, simulink):
    variables = (
        scope() if simulink and version != "4" else {"time": TIME, "flow": FLOW, "heat": PAIR}
    )
    content = (
        matlab_73(variables, tmp_path / "a.mat")
        if version == "7.3"
        else matlab(variables, format=version)
    )
    expected = {"time": [*TIME], "flow": [*FLOW], "heat1": [*PAIR[:, 0]], "heat2": [*PAIR[:, 1]]}
    assert read(content).to_dict("list") == expected


def test_a_matlab_file_cannot_point_into_another_file(read, tmp_path):
    (tmp_path / "private").write_bytes(FLOW.tobytes())
    matlab_73({"time": TIME}, tmp_path / "a.mat")
    with h5py.File(tmp_path / "a.mat", "a") as file:
        taken = file.create_dataset("taken", (5,), float, external=[(tmp_path / "private", 0, 40)])
        taken.attrs["MATLAB_class"] = np.bytes_("double")
    assert list(read((tmp_path / "a.mat").read_bytes())) == ["time"]


def test_a_file_that_crashes_its_reader_is_called_damaged(read):
    with pytest.raises(InputError, match="damaged"):
        read(crashing_matlab())


BOMBS = {
    "matlab": lambda: matlab({"y": np.zeros(500_000)}, do_compression=True),
    "parquet": lambda: pd.DataFrame({"y": np.zeros(500_000, dtype=bool)}).to_parquet(),
    "text in parquet": lambda: pd.DataFrame({"y": ["x" * 10_000] * 500}).to_parquet(),
    "workbook": lambda: with_sheet_changed(workbook([[1], [2]]), b'r="A2"', b'r="XFD99999"'),
}


@pytest.mark.parametrize("kind", BOMBS)
def test_no_upload_unpacks_beyond_the_limit(kind):
    content = BOMBS[kind]()
    assert len(content) < 100_000
    with pytest.raises(InputError, match="unpacks to more than 1,000,000 bytes"):
        read_bytes(content, "upload", ReadOptions(), 1_000_000, LogSchema())
