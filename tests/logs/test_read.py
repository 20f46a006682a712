import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from faultbank import InputError, read_log
from faultbank.logs.cells import Cells
from faultbank.logs.formats.text import read_text
from faultbank.logs.options import LogSchema, ReadOptions
from faultbank.logs.read import read_bytes
from tests.support import matlab, zipped

FRAME = pd.DataFrame(
    {"time": [0.0, 0.5, 1.0], "T °C": [20.25, -1.5, 3e-5], "flow µl": [1200.5, 7.0, 8.125]}
)
CSV = FRAME.to_csv(index=False)
HEAD, BODY = CSV.split("\n", 1)


def excel(frame):
    file = io.BytesIO()
    frame.to_excel(file, index=False, startrow=2)
    return file.getvalue()


FORMS = {
    "plain": CSV.encode(),
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": FRAME.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-le"),
    "windows": CSV.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CSV.replace("\n", "\r").encode(),
    "decimal comma": FRAME.to_csv(index=False, sep=";", decimal=",").encode(),
    "quoted decimal comma": FRAME.to_csv(index=False, decimal=",").encode(),
    "declared separator": ("sep=|\n" + FRAME.to_csv(index=False, sep="|")).encode(),
    "titles": f"Plant 7 export\nMade 2024-03-01, by unit 2\n\n{CSV}".encode(),
    "units row": f"{HEAD}\ns,°C,µl/s\n{BODY}".encode(),
    "trailing separators": CSV.replace("\n", ",\n").encode(),
    "empty rows": f"{HEAD}\n\n{BODY},,\n\n".encode(),
    "padding": CSV.replace(",", " , ").encode(),
    "thousands": CSV.replace("1200.5", '"1,200.5"').encode(),
    "no last newline": CSV.rstrip().encode(),
    "gzip": gzip.compress(CSV.encode(), mtime=0),
    "parquet": FRAME.to_parquet(),
    "excel": excel(FRAME),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "log").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log(tmp_path / "log", **options)

    return read


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(read, form):
    pd.testing.assert_frame_equal(read(FORMS[form]), FRAME, check_column_type=False)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (BODY, {}),
        (BODY.replace(",", "   "), {}),
        (FRAME.T.to_csv(index=False, header=False, sep=" "), {"transposed": True}),
        (matlab({"data": FRAME.to_numpy()}), {}),
    ],
    ids=["commas", "spaces", "transposed", "matlab"],
)
def test_unnamed_columns_are_numbered(read, content, options):
    assert read(content, **options).to_dict("list") == FRAME.set_axis(list("123"), axis=1).to_dict(
        "list"
    )


def test_matlab_variables_become_columns(read):
    assert read(matlab({"t": [0.0, 1.0], "y": [3.0, 4.0]})).to_dict("list") == {
        "t": [0, 1],
        "y": [3, 4],
    }


def test_historian_markers_are_missing_values(read):
    frame = read("t,y\n0,1.5\n1,Bad\n2,I/O Timeout\n3,#N/A\n4,\n5,-9999\n6,2\n", missing=("-9999",))
    np.testing.assert_array_equal(frame["y"], [1.5, *[np.nan] * 5, 2])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n1,2\n3,4\n5\n", "line 4: 1 fields where 2"),
        ("a\tb\n1,234\t2,345\n", "Pass --decimal"),
        (FORMS["gzip"][:-12], "damaged or cut short"),
        (FORMS["parquet"][:-20], "damaged or cut short"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text"),
        ("1," * 30_000 + "1\n", "the limit is 20,000"),
        ("a" * 5_000_000, "line of over"),
        (matlab({"a": np.ones(3), "b": np.ones(5)}), "--sheet"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_cannot_be_read_is_refused_with_its_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        lambda rows: zipped({"a.gz": gzip.compress(rows)}),
        lambda rows: zipped({"a": rows[:600], "b": rows[:600]}),
    ],
)
def test_a_packed_body_may_not_unpack_without_bound(pack):
    with pytest.raises(InputError, match="unpacks to more than 1,000 bytes"):
        read_bytes(pack(b"1,2\n" * 1000), "body", ReadOptions(), 1000, LogSchema())


@given(
    rows=st.lists(st.tuples(*[st.floats(-1e12, 1e12)] * 3), min_size=1, max_size=8),
    dialect=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n"]),
    title=st.sampled_from(["", "Export\n", "Boiler 2\n\n"]),
)
def test_any_numbers_survive_any_dialect(rows, dialect, encoding, ending, title):
    frame = pd.DataFrame([(0.5, 1.25, 2.5), *rows], columns=["a", "b°", "c"])
    text = title + frame.to_csv(index=False, sep=dialect[0], decimal=dialect[1])
    options = ReadOptions(not_missing=tuple(frame.to_numpy().flat))  # -9999 may be among them
    table = read_bytes(
        text.replace("\n", ending).encode(encoding), "log", options, 10**6, LogSchema()
    )
    assert table.to_frame().to_dict("list") == frame.to_dict("list")


@pytest.mark.parametrize("form", ["plain", "titles", "units row", "decimal comma", "empty rows"])
@pytest.mark.parametrize("size", [1, 7, 40])
def test_a_file_may_arrive_in_any_pieces(form, size):
    content = FORMS[form]
    pieces = (content[at : at + size] for at in range(0, len(content), size))
    table = Cells.joined(list(read_text(pieces, "pipe", ReadOptions())))
    assert table.to_frame().to_dict("list") == FRAME.to_dict("list")


@settings(max_examples=400)
@given(st.binary(max_size=80) | st.text('01,;.\t "\n\r-ea#:/', max_size=60).map(str.encode))
def test_any_bytes_are_read_or_refused(content):
    try:
        table = read_bytes(content, "log", ReadOptions(), 10**6, LogSchema())
    except InputError as error:
        assert str(error).startswith("log")  # noqa: PT017
    else:
        assert len(table.to_frame()) <= len(content)


def test_every_public_file_opens_whole(data):
    paths = [path for path in data.ROOT.glob("*/*") if path.suffix in (".csv", ".dat")]
    assert len(paths) > 60
    for path in paths:
        frame, lines = read_log(path), path.read_bytes().strip().count(b"\n") + 1
        assert lines - len(frame) in (0, 1), path
        assert (frame.dtypes == "float64").all(), path


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"missing": "-1"}, [1, np.nan, -2.5, np.nan]),
        ({"missing": -1}, [1, np.nan, -2.5, np.nan]),
        ({"missing": [-1, -2.5]}, [1, np.nan, np.nan, np.nan]),
        ({"missing": ["-2,5"]}, [1, -1, np.nan, np.nan]),
        ({"not_missing": "9999"}, [1, -1, -2.5, 9999]),
        ({"good": "192"}, [1, -1, np.nan, np.nan]),
        ({"good": "192, 64", "names": "time,a,a quality"}, [1, -1, -2.5, np.nan]),
    ],
)
@pytest.mark.filterwarnings("ignore::faultbank.DataWarning")
def test_keywords_are_read_as_their_flags_are(tmp_path, options, expected):
    path = tmp_path / "log.csv"
    path.write_text(
        "time;a;a quality\n0;1;192\n1;-1;192\n2;-2,5;64\n3;9999;192\n4;3;192\n5;4;192\n"
    )
    np.testing.assert_array_equal(read_log(path, **options)["a"], [*expected, 3, 4])


@pytest.mark.parametrize("options", [{"dates": "DMY"}, {"decimal": "dot"}, {"not_missing": "x"}])
def test_a_keyword_that_its_flag_would_refuse_is_refused(tmp_path, options):
    with pytest.raises(InputError, match=f"`{next(iter(options))}`"):
        read_log(tmp_path / "log.csv", **options)
