import io
import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from faultbank.logs.cells import Cells
from faultbank.logs.grid.angles import Angle, is_angle
from faultbank.logs.grid.condition import Condition
from faultbank.logs.grid.counters import fresh_counters, is_counter, rates
from faultbank.logs.grid.holding import HoldState, hold, step_of
from faultbank.logs.numbers import BAD

RNG = np.random.default_rng(0)
WANDER = RNG.normal(0, 8, 2000).cumsum()


@given(
    rows=st.lists(
        st.tuples(st.integers(1, 25), *[st.sampled_from([np.nan, BAD, 1.0, 2.0, 3.0])] * 2),
        min_size=1,
        max_size=30,
    ),
    cuts=st.lists(st.integers(0, 30), max_size=4),
    step=st.sampled_from([1, 7, 10]),
)
def test_holding_equals_a_search_for_the_last_reading_in_any_pieces(rows, cuts, step):
    time = np.cumsum([row[0] for row in rows]).astype(float)
    values = np.array([row[1:] for row in rows])
    expected = []
    for moment in range(0, int(time[-1]) + 1, step):
        before = [row for row, at in zip(rows, time, strict=True) if at <= moment]
        seen = [[row[k] for row in before if row[k] is not np.nan] for k in (1, 2)]
        if all(seen):
            expected.append([moment, seen[0][-1], seen[1][-1]])
    state, parts = HoldState.start(2), []
    for start, stop in itertools.pairwise([0, *sorted(cuts), 30]):
        held = hold(step, state, time[start:stop], values[start:stop], np.ones(2, dtype=bool))
        parts.append(np.column_stack([held.time, held.values]))
    np.testing.assert_array_equal(np.vstack(parts), np.reshape(expected, (-1, 3)))


def test_a_step_of_a_tenth_meets_each_stamp_of_a_date():
    time = (17e9 + np.arange(1000)) / 10
    held = hold(0.1, HoldState.start(1), time, np.arange(1000.0)[:, None], np.ones(1, dtype=bool))
    np.testing.assert_array_equal(held.values[:, 0], np.arange(1000))


def test_steps_have_units():
    steps = [step_of(text) for text in ("30s", "5min", "2 h", "1d", "250ms", "0.5", 4)]
    assert steps == [30, 300, 7200, 86_400, 0.25, 0.5, 4]
    assert [step_of(text, seconds_in_unit=60) for text in ("30s", "2")] == [0.5, 2]


@pytest.mark.parametrize("cut", [0, 1, 40, 41])
def test_a_counter_gives_its_planted_rate_across_a_reset(cut):
    time, rate = RNG.uniform(1, 3, 100).cumsum(), RNG.uniform(0, 5, 100)
    total = np.cumsum(rate * np.diff(time, prepend=0))
    total[40:] -= total[40]
    state = fresh_counters(1)[0]
    found = [
        rates(total[own], time[own], time[own], state) for own in np.split(np.arange(100), [cut])
    ]
    rate[[0, 40]] = np.nan
    np.testing.assert_allclose(np.concatenate(found), rate)


def test_a_counter_that_drops_out_makes_no_spike():
    time = np.arange(20.0)
    found = rates(np.where(np.isin(time, [7, 8]), 0, 500 + time), time, time, fresh_counters(1)[0])
    assert np.nanmax(found) == 1


def test_a_counter_that_is_logged_on_change_comes_to_rest():
    time = np.arange(60.0)
    read_at = np.minimum(time // 5 * 5, 20)
    found = rates(2 * read_at, read_at, time, fresh_counters(1)[0])
    np.testing.assert_allclose(found[5:26], 2)
    assert found[-1] == pytest.approx(10 / 39)


@pytest.mark.parametrize(
    ("values", "counter", "angle"),
    [
        (RNG.uniform(0, 3, 2000).cumsum(), True, False),
        (RNG.uniform(0, 3, 2000).cumsum() % 900, True, False),
        (np.arange(2000.0), False, False),
        (np.arange(2000.0) // 500, False, False),
        (WANDER, False, False),
        (WANDER % 360, False, True),
        ((WANDER + 180) % 360 - 180, False, True),
        (np.where(WANDER % 90 > 45, 355 + RNG.normal(0, 1, 2000), 0), False, False),
        (RNG.uniform(0, 360, 2000), False, False),
    ],
)
def test_only_plain_cases_are_recognised(values, counter, angle):
    assert (is_counter("x", np.arange(2000.0), values), is_angle("x", values)) == (counter, angle)


def test_an_angle_is_cut_where_it_never_points_or_else_split():
    true = 50 * np.sin(WANDER / 30) + 10
    [unwrapped] = Angle.fit(true % 360)(true % 360)
    np.testing.assert_allclose(unwrapped, true, atol=1e-9)
    turning = np.linspace(0, 900, 2000)
    parts = Angle.fit(turning % 360)(turning % 360)
    np.testing.assert_allclose(
        parts, [np.cos(np.radians(turning)), np.sin(np.radians(turning))], atol=1e-9
    )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("FT-1.PV > 2", [0, 1, 1, 1, 0]),
        ("2 >= FT-1.PV", [1, 0, 0, 0, 1]),
        ("FT-1.PV > 2 and `in and out` < 1 or FT-1.PV == 0", [0, 1, 1, 0, 1]),
        ("FT-1.PV > `in and out`", [1, 1, 1, 1, 0]),
        ("not `in and out`", [1, 1, 0, 0, 1]),
    ],
)
def test_a_condition_holds_its_answer_while_a_value_is_missing(text, expected):
    frame = pd.DataFrame({"FT-1.PV": [1, 3, np.nan, 4, 0], "in and out": [0, 0, 1, 1, 0.0]})
    columns = {name: own.to_numpy() for name, own in frame.items()}
    assert Condition.parse(text, Cells(frame)).running(columns, np.ones(1)).tolist() == expected


def test_a_row_of_units_says_what_the_time_counts(cli, tmp_path):
    rows = "".join(f"{minute},{minute % 7}.5\n" for minute in range(21))
    (tmp_path / "a.csv").write_text(f"time,flow\nmin,m3/h\n{rows}")
    lines = cli("prepare", "a.csv", "--every", "5min").out.splitlines()
    assert [float(line.split(",")[0]) for line in lines[1:]] == [0, 5, 10, 15, 20]


def test_prepare_keeps_the_rows_of_a_mode_and_says_what_is_stale(cli, tmp_path):
    frame = pd.DataFrame({"time": np.arange(100), "a": np.arange(100) % 7, "b": np.arange(100) % 3})
    frame["mode"] = np.repeat(["Idle", "Run", "Wash", "run"], 25)
    frame.assign(b=frame["b"][:60]).to_csv(tmp_path / "log.csv", index=False)
    ended = cli("prepare", "log.csv", "--every", "2", "--only-when", "mode == run")
    assert pd.read_csv(io.StringIO(ended.out))["time"].tolist() == [
        *range(26, 50, 2),
        *range(76, 100, 2),
    ]
    assert "'b' goes stale at 80" in ended.err
    assert "'a' goes stale" not in ended.err
