import numpy as np
import pandas as pd
import pytest

from faultbank import InputError
from faultbank.logs.cells import Cells
from faultbank.logs.options import ReadOptions
from faultbank.logs.tidy.clock import Clock

MIDNIGHT = pd.date_range("2024-03-12 23:58", periods=5, freq="min")


def seconds(stamps, clock=None, **options):
    table = Cells(pd.DataFrame({"time": stamps}), options=ReadOptions(**options))
    return (clock or Clock()).read(table, "time")[0]


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%dT%H:%M:%S",
        "%Y-%m-%d %H:%M:%S+02:00",
        "%d.%m.%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%d-%b-%Y %H:%M:%S",
        "%H:%M:%S",
    ],
)
def test_dates_keep_their_steps_whole_or_row_by_row(pattern):
    stamps, clock = list(MIDNIGHT.strftime(pattern)), Clock()
    assert np.diff(seconds(stamps)).tolist() == [60] * 4
    assert np.diff([seconds([stamp], clock)[0] for stamp in stamps]).tolist() == [60] * 4


def test_dates_that_read_both_ways_need_the_flag():
    stamps = ["01/02/2024", "01/03/2024", "01/04/2024"]
    with pytest.raises(InputError, match="--dates dmy or --dates mdy"):
        seconds(stamps)
    assert np.diff(seconds(stamps, dates="mdy")).tolist() == [86_400] * 2


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
def test_daylight_saving_changes_no_step(day):
    local = pd.date_range(day, periods=30, freq="10min", tz="Europe/Berlin")
    for stamps, options in (
        (local.strftime("%Y-%m-%d %H:%M%z"), {}),
        (local.strftime("%Y-%m-%d %H:%M"), {"timezone": "Europe/Berlin"}),
    ):
        assert set(np.diff(seconds(stamps, **options))) == {600}


def test_a_repeated_hour_asks_for_the_zone():
    local = pd.date_range("2024-10-27", periods=30, freq="10min", tz="Europe/Berlin")
    with pytest.raises(InputError, match="--timezone"):
        seconds(local.strftime("%Y-%m-%d %H:%M"))


def test_a_cell_that_is_no_time_is_named():
    with pytest.raises(InputError, match="row 2, column 'time': 'soon' is not a time"):
        seconds(["2024-03-01 10:00", "soon"])
