"""Each export is written here from one known table, which `prepare` must give back."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import faultbank
from faultbank.logs.formats import detect
from tests.support import zipped

TIMES = pd.date_range("2023-05-30 22:30", periods=14, freq="30min")
TRUTH = pd.DataFrame(
    {"flow": 40.5 + 1.25 * (np.arange(14) * 5 % 7), "heat": 0.5 + np.arange(14) % 5}
)
ISO = TIMES.strftime("%Y-%m-%d %H:%M:%S")


def lines(template, head, times=ISO):
    rows = zip(times, TRUTH["flow"], TRUTH["heat"], strict=True)
    body = (template.format(t=t, a=a, b=b, n=n) for n, (t, a, b) in enumerate(rows, 7))
    return "\n".join([head, *body]) + "\n"


def by_tag(template, head):
    parts = (lines(template.replace("TAG", tag).replace("V", key), "") for tag, key in KEYS)
    return head + "\n" + "".join(part.lstrip("\n") for part in parts)


def workbook(frame):
    file = io.BytesIO()
    frame.to_excel(file, index=False)
    return file.getvalue()


KEYS = ("flow", "a"), ("heat", "b")
PLAIN = lines("{t},{a},{b}", "time,flow,heat")
LONG = TRUTH.assign(stamp=TIMES).melt("stamp", var_name="tag")
SHAPES = {
    "long by time": lines("{t},flow,{a}\n{t},heat,{b}", "Timestamp,Tag,Value"),
    "long by tag": by_tag("TAG;{V};{t}", "Point Name;Reading;Logged at"),
    "long, newest first": LONG.sort_values(["tag", "stamp"], ascending=[True, False]).to_csv(),
    "long, in Spanish": lines("{t},flow,{a}\n{t},heat,{b}", "instante,qué,cuánto"),
    "long with an unnamed value": by_tag("{t},TAG,{V}", "time,sensor,pv"),
    "long with much beside": by_tag(
        "{n},{t},north,TAG,{V},bar,192,checked", "id,ts,site,metric,value,unit,quality,comment"
    ),
    "long with date and time": lines(
        "{t},000,flow,{a},\n{t},000,heat,{b},",
        "Date,Time,Millitm,Tagname,Value,Marker",
        TIMES.strftime("%m/%d/%Y,%H:%M:%S"),
    ),
    "long with a tag of text": lines(
        "{t},flow,{a}\n{t},mode,auto\n{t},heat,{b}", "time,entity,state"
    ),
    "long with a batch": by_tag("{t},TAG,{V},lot {n}", "time,tag,value,batch"),
    "long with a column for each type": lines(
        "{t},flow,NULL,{a}\n{t},heat,{b},", "time,tag,intvalue,floatvalue"
    ),
    "own times above counts": lines("{t},{a},{t},{b}", "flow,,heat,\nCount:,14,Count:,14"),
    "another time among the signals": lines("{t},{a},2020-01-0{n},{b}", "time,flow,serviced,heat")
    .replace("-01-01", "-01-1")
    .replace("-01-02", "-01-2"),
    "a day of the year": lines(
        "{t},{a},{b}", "Year,DOY,Hour,flow,heat", TIMES.strftime("%Y,%j,%H%M")
    ),
    "a compact time of day": lines(
        "{t},{a},{b}", "Date,Time,flow,heat", TIMES.strftime("%Y-%m-%d,%H%M")
    ),
    "a rule under the names": lines("{t},+ {a},{b}", "time,flow,heat\n----,----,----"),
    "the plant's state": lines("{t},{a},{b},Fault", "time,flow,heat,flow status"),
    "long with system rows": by_tag("TAG,{t},{V}", "Name,Time,Value") + "$END$,28,\n",
    "long in Parquet": LONG.to_parquet(),
    "long in a workbook": workbook(LONG),
    "long under annotations": "\n".join(
        lines(
            f",{{t}},{{{key}}},{tag},pump", "#group,false,false,true,true\n,_time,_value,_field,_m"
        )
        for tag, key in KEYS
    ),
    "own times": lines("{t},{a},{t},{b}", "flow Time,flow Value,heat Time,heat Value"),
    "own times under tags": lines("{t},{a},{t},{b}", "flow,,heat,\nTime,Value,Time,Value"),
    "own times with bare tags": lines("{t},{a},{t},{b}", "flow,,heat,"),
    "own times all called time": lines("{t},{a},{t},{b}", "time,flow,time,heat"),
    "own times with qualities": lines(
        "{t},{a},Good,{t},{b},Good", "time,flow,Quality,time,heat,Quality"
    ),
    "date and time": lines("{t},{a},{b}", "Date,Time,flow,heat", TIMES.strftime("%d.%m.%Y,%H:%M")),
    "time and date": lines(
        "{t},{a},{b}", "Uhrzeit,Datum,flow,heat", TIMES.strftime("%I:%M:%S %p,%d-%b-%y")
    ),
    "date and time in a workbook": workbook(TRUTH.assign(Date=TIMES.normalize(), Time=TIMES.time)),
    "a column for each part": lines(
        "{t},{a},{b}", "Year,Month,Day,Hour,Minute,flow,heat", TIMES.strftime("%Y,%m,%d,%H,%M")
    ),
    "stamps in a later column": lines("{a},{b},{t}", "flow,heat,created"),
    "the time twice": lines("{t},{n}000,{a},{b}", "Timestamp,Elapsed time (ms),flow,heat"),
    "a logger's first line": lines(
        '"{t}",{a},{b}',
        '"TOA5","Tank","4711"\n"TIMESTAMP","flow","heat"\n"TS","l/s","Deg C"\n"","Avg","Avg"',
    ),
    "rows around the names": lines(
        "{t},{a},{b}", "Device,Box,Box\nSerial,8812,8812\nChannel,flow,heat\nTime,[l/s],[K]"
    ),
    "names above units": lines("{t},{a},{b}", "Tag,flow,heat\nTimestamp,l/s,°C"),
    "unused last columns": lines("{t},{a},{b}", "time,flow,heat,Host Connected,Comment"),
    "the whole head again": lines("{t},{a},{b}", "Boiler\ntime,flow,heat\n,l/s,K").replace(
        ISO[5], f"\nBoiler\ntime,flow,heat\n,l/s,K\n{ISO[5]}"
    ),
    "subtotals": PLAIN.replace(ISO[3], f"Daily total,120,3\n{ISO[3]}") + "Total,600,30\n",
    "a footer": PLAIN + "\n14 rows selected\nMade by,night shift\n",
    "units in cells": lines("{t};{a} m³/h;{b}°C", "time;flow;heat").replace(".", ","),
    "a label beside the values": lines("{t},{a},{b},shift {n}", "time,flow,heat,name"),
    "row labels without a name": lines("{t},{a},{b}", "flow,heat"),
}
STAMPS = [
    "%d %b %Y %H:%M",
    "%b %d, %Y %I:%M:%S %p",
    "%A, %B %d, %Y %I:%M %p",
    "%a %b %d %H:%M:%S %Y",
    "%d%b%Y:%H:%M:%S",
    "%Y/%m/%d %I:%M:%S %p",
    "%Y-%m-%d-%H:%M:%S",
    "%Y-%m-%d_%H-%M-%S",
    "%d.%m.%Y %H.%M.%S",
    "%d.%m.%y %H:%M:%S,000",
    "%m/%d/%Y %H:%M:%S:000",
    "%H:%M %d/%m/%Y",
    "%Y%m%dT%H%M%S",
    "%Y%m%d %H:%M",
    "%Y%m%d%H%M%S",
    "%Y%m%d%H%M",
    "%y-%m-%d %H:%M",
]


@pytest.fixture
def prepare(cli):
    def prepare(content, *flags):
        files = content if isinstance(content, dict) else {"log": content}
        for name, own in files.items():
            Path(name).parent.mkdir(exist_ok=True)
            Path(name).write_bytes(own.encode() if isinstance(own, str) else own)
        return cli("prepare", *dict.fromkeys(Path(name).parts[0] for name in files), *flags)

    return prepare


def assert_gives(ended, expected=TRUTH, offset="", times=TIMES):
    assert ended.code == 0, ended.err
    table = pd.read_csv(io.StringIO(ended.out))
    assert table.pop("time").tolist() == [f"{time.isoformat()}{offset}" for time in times]
    pd.testing.assert_frame_equal(table, expected, check_dtype=False)


@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_gives_the_table(prepare, shape):
    assert_gives(prepare(SHAPES[shape]))


@pytest.mark.parametrize("shape", ["long by time", "long by tag", "subtotals", "a footer"])
def test_a_shape_may_be_read_in_small_pieces(prepare, shape, monkeypatch):
    monkeypatch.setattr(detect, "_PIECE", 150)
    assert_gives(prepare(SHAPES[shape]))


@pytest.mark.parametrize("pattern", STAMPS)
def test_every_stamp_gives_its_time(prepare, pattern):
    assert_gives(prepare(lines("{t};{a};{b}", "Time;flow;heat", TIMES.strftime(pattern))))


@pytest.mark.parametrize(
    ("name", "stamps", "flags", "offset"),
    [
        ("t_stamp", TIMES.as_unit("s").asi8, [], "+00:00"),
        ("time", TIMES.as_unit("ms").asi8, [], "+00:00"),
        ("time", TIMES.as_unit("ns").asi8 - 7200 * 10**9, ["--timezone", "Europe/Rome"], "+02:00"),
        ("Timestamp", np.round(TIMES.to_julian_date() - 2415018.5, 10), [], ""),
        ("time", ISO.str.replace("31 00:00", "30 24:00"), [], ""),
        ("time", TIMES.strftime("%d. Mai %Y %H:%M"), [], ""),
        ("time", ISO + " CEST", [], "+02:00"),
        ("time", ISO + " GMT-3", [], "-03:00"),
        ("time", ISO + " IST", ["--timezone", "Asia/Kolkata"], "+05:30"),
        ("Time (UTC+05:30)", ISO, [], "+05:30"),
        ("time_utc", ISO, [], "+00:00"),
        ("when", TIMES.strftime("%Y+%j+%H%M"), ["--time=when", "--time-format=%Y+%j+%H%M"], ""),
    ],
)
def test_a_time_has_an_offset_where_its_zone_is_known(prepare, name, stamps, flags, offset):
    assert_gives(prepare(lines("{t};{a};{b}", f"{name};flow;heat", stamps), *flags), offset=offset)


@pytest.mark.parametrize("first", [45_000.0, 86_000.0, 2e7])
def test_plain_seconds_are_no_dates(prepare, first):
    seconds = first + np.arange(14) / 4
    ended = prepare(lines("{t},{a},{b}", "time,flow,heat", seconds))
    assert pd.read_csv(io.StringIO(ended.out))["time"].tolist() == seconds.tolist()


@pytest.mark.parametrize("order", [["time", "tag"], ["tag", "time"]])
@pytest.mark.parametrize("step", ["20min", "1h"])
def test_tags_share_the_hour_that_clocks_repeat(prepare, order, step):
    times = pd.date_range("2023-10-29", periods=14, freq=step, tz="Europe/Vienna")
    long = TRUTH.assign(time=times).melt("time", var_name="tag").sort_values(order)
    text = long.assign(time=long["time"].dt.tz_localize(None)).to_csv(index=False)
    assert_gives(prepare(text, "--timezone", "Europe/Vienna"), times=times)


@pytest.mark.parametrize(
    ("head", "good", "bad", "flags"),
    [
        ("Quality", "Good", "Bad - Comm Failure", []),
        ("Status", "{ok}", "{down,stale}", []),
        ("OPCQuality", "192", "24", []),
        ("Quality", "192", "68", []),
        ("Quality", "192", "216", []),
        ("Quality", "192", "500", []),
        ("Quality", "64", "0", []),
        ("StatusCode", "0", "0x80310000", []),
        ("Quality", "True", "False", []),
        ("Quality", "OK", "Not good", []),
        ("Validity", "1", "0", []),
        ("Quality", "0", "1", ["--good", "0"]),
        ("mark", "A", "X", ["--quality", "mark", "--good", "A"]),
    ],
)
@pytest.mark.parametrize("long", [False, True])
def test_a_bad_quality_is_a_missing_value(prepare, head, good, bad, flags, long):
    rated = TRUTH.assign(time=ISO, rating=np.where(np.arange(14) % 6 == 2, bad, good))
    expected = TRUTH.assign(flow=TRUTH["flow"].where(rated["rating"] == good))
    if long:
        rated = rated.melt(["time", "rating"], var_name="tag").rename(columns={"rating": head})
        rated.loc[rated["tag"] == "heat", head] = good
    elif "--quality" in flags:
        rated, expected = (
            rated.rename(columns={"rating": head}),
            expected.where(expected["flow"].notna(), axis=0),
        )
    else:
        rated = rated.rename(columns={"rating": f"flow.{head}"})
    assert_gives(prepare(rated.to_csv(index=False), *flags), expected)


def test_signals_that_sound_like_something_else_stay_signals(prepare):
    columns = {
        "Air": 1.5,
        "MS": 7,
        "Air quality": 31,
        "pump": 2.5,
        "pump status": 1,
        "Cycle time": 8.5,
    }
    wide = pd.DataFrame({name: level * (np.arange(14) % 2) for name, level in columns.items()})
    wide = wide.assign(**{"Air quality": 20 + np.arange(14) * 3 % 11, "Value": TRUTH["flow"]})
    assert_gives(prepare(wide.assign(time=ISO, name="line 1").to_csv(index=False)), wide)


@pytest.mark.parametrize("code", [-9999, -999.25, -99999.9, 9999, -32768, 65535])
def test_a_placeholder_is_missing_unless_the_signal_goes_there(prepare, code):
    holed = TRUTH.assign(flow=TRUTH["flow"].mask(TRUTH.index.isin([0, 4, 5])))
    passing = holed.assign(heat=code + np.arange(-5, 9))
    text = passing.fillna(code).assign(time=ISO).to_csv(index=False)
    ended = prepare(text)
    assert_gives(ended, passing)
    assert "taken for a missing value in flow." in ended.err
    assert_gives(prepare(text, f"--not-missing={code}"), passing.fillna(code))


def test_machines_and_their_quantities_name_the_signals(prepare):
    expected = pd.concat([TRUTH.add_prefix("A "), TRUTH.add_prefix("B ") + 1], axis=1)
    rows = pd.concat(
        [TRUTH.assign(time=ISO, unit_id="A"), (TRUTH + 1).assign(time=ISO, unit_id="B")]
    )
    long = rows.melt(["time", "unit_id"], var_name="parameter")
    for table in (rows, long):
        ended = prepare(table.to_csv(index=False))
        assert_gives(ended, expected[ended.out.split("\n")[0].split(",")[1:]])
        assert ended.out.count(",") == 15 * 4


def test_merged_cells_name_all_their_columns(prepare):
    text = lines("{t},{a},{b},{b},{a}", ",Pump 1,,Pump 2,\nTime,in,out,in,out")
    names = ["Pump 1 in", "Pump 1 out", "Pump 2 in", "Pump 2 out"]
    assert_gives(prepare(text), TRUTH[["flow", "heat", "heat", "flow"]].set_axis(names, axis=1))


PER_TAG = {f"{tag}.csv": lines(f"{{t}},{{{key}}}", "Time,Value") for tag, key in KEYS}
ROWS = PLAIN.splitlines(keepends=True)
FILES = {
    "per tag": PER_TAG,
    "per source": {f"{k}.txt": lines(f"{{t}};{{{k}}}", f"Date;{tag}") for tag, k in KEYS},
    "a folder": {f"tags/{name}": text for name, text in PER_TAG.items()} | {"tags/README.md": "x"},
    "a folder for each tag": {
        "t.zip": zipped({f"{n[:-4]}/data.csv": t for n, t in PER_TAG.items()})
    },
    "a zip": {"tags.zip": zipped(PER_TAG | {"__MACOSX/._flow.csv": "\0"})},
    "per period": {"b.csv": "".join(ROWS[:1] + ROWS[8:]), "a.csv": "".join(ROWS[:8])},
    "per tag and period": {
        f"all/{name[:-4]}_2023-05-{day}.csv": "Time,Value\n"
        + "".join(row for row in text.splitlines(keepends=True) if f"-{day} " in row)
        for name, text in PER_TAG.items()
        for day in (30, 31)
    },
}


@pytest.mark.parametrize("layout", FILES)
def test_files_make_one_table(prepare, layout):
    assert_gives(prepare(FILES[layout]))


@pytest.mark.parametrize(
    ("columns", "row", "x"),
    [
        ("One", "{t}\t{a}\t{b}", ""),
        ("No", "\t{a}\t{b}", ""),
        ("Multi", "{t}\t{a}\t{t}\t{b}", "X_Value\t"),
    ],
)
def test_labview_gives_its_x_as_the_time(prepare, columns, row, x):
    seconds = 2 + np.arange(14) / 2
    head = f"LabVIEW Measurement\t\nX_Columns\t{columns}\n***End_of_Header***\n\nX0\t2\t2\n"
    head += f"Delta_X\t0.5\t0.5\n***End_of_Header***\nX_Value\tflow\t{x}heat\tComment"
    table = pd.read_csv(io.StringIO(prepare(lines(row, head, seconds)).out))
    pd.testing.assert_frame_equal(table, TRUTH.assign(time=seconds)[["time", "flow", "heat"]])


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        (lines("{t},{a},{b}", "time,flow,heat", ISO + " CST"), [], "'CST' .* Pass --timezone"),
        (lines("noon {n},{a},{b}", "time,flow,heat"), [], "line 2, column 'time'.*--time-format"),
        (PLAIN.replace(ISO[6], "2023-05-32 01:00"), [], "line 8, column 'time'"),
        (PLAIN.replace(ISO[6], "lost"), [], "line 8, column 'time'"),
        (PLAIN + "2023-05-31 0", [], "line 16: 1 fields"),
        ("time,a\n03/04/2023 10:00,1\n03/04/2023 11:00,2\n", [], "--dates dmy or --dates mdy"),
        (
            f"time,p\n{ISO[0]},990 W\n{ISO[1]},1.01 kW\n",
            [],
            "line 3: 'p' is given in several units",
        ),
        (PLAIN.replace("45.5", "OPEN"), [], "line 7, column 'flow': 'OPEN'"),
        (SHAPES["long by time"].replace(",45.5", ",4S"), [], "line 12, .*'4S' is not a number"),
        (by_tag("{t},TAG,{V},0", "time,tag,value,quality")[:-2] + "133", [], "Pass --good"),
        (by_tag("{t},TAG,{V},Good", "time,tag,value,quality")[:-5] + "Open", [], "Pass --good"),
        (by_tag("{t},x,{V}", "time,tag,value"), [], "--tag-column"),
        (PLAIN, ["--every", "1ms"], "would make 23,400,001 rows"),
        (PLAIN, ["--every", "soon"], "--every takes"),
        (PLAIN, ["--only-when", "flw > 3"], "Did you mean 'flow'"),
        (PLAIN, ["--only-when", "flow >> 3"], "is no comparison"),
        ({"a": PLAIN, "b": PLAIN}, [], "same signals at the same times"),
        (PER_TAG | {"x.csv": lines("{t}Z,{a}", "time,x")}, [], "Pass --timezone for the other"),
        (
            "time,tag,value\n" + "".join(f"1,t{k},1\n" for k in range(20_001)),
            [],
            "over 20,000 tags",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_what_is_unclear_is_refused_with_its_place_and_flag(prepare, content, flags, message):
    ended = prepare(content, *flags)
    assert (ended.code, ended.out) == (2, "")
    assert pd.Series([ended.err]).str.contains(message).all(), ended.err


@pytest.mark.parametrize(
    ("shape", "named"),
    [
        ("long with much beside", ["id", "comment"]),
        ("long with a tag of text", ["mode"]),
        ("the time twice", ["Elapsed time (ms)"]),
        ("unused last columns", ["Host Connected, Comment"]),
        ("subtotals", ["lines 5, 17"]),
    ],
)
def test_what_is_left_out_is_named(prepare, shape, named):
    said = prepare(SHAPES[shape]).err
    assert all(name in said for name in named), said


def test_inspect_and_read_log_see_what_prepare_does(prepare, cli):
    prepare(SHAPES["long with much beside"])
    shown = cli("inspect", "log").out
    assert "a row for each site and metric, with its value" in shown
    assert "flow number  bar" in shown
    with pytest.warns(faultbank.DataWarning, match="left out"):
        frame = faultbank.read_log("log", timezone="UTC")
    pd.testing.assert_frame_equal(frame[["flow", "heat"]], TRUTH)
    assert frame["time"].tolist() == TIMES.tz_localize("UTC").tolist()
