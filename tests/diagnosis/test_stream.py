import base64
import hashlib
import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import faultbank
from faultbank import InputError
from faultbank.diagnosis.events import EventList
from tests.support import assert_same_verdicts


def in_pieces(model, log, cuts, estimator="mlp"):
    """Each piece goes to a new stream, which has only the state of the one before."""
    state, parts = None, []
    for start, stop in itertools.pairwise([0, *sorted(cuts), len(log)]):
        stream = model.stream(estimator, True, state)
        parts.append(stream.update(log[start:stop]))
        state = stream.state
    return pd.concat(parts)


@settings(max_examples=30)
@given(
    cuts=st.lists(st.integers(0, 390), max_size=6),
    holes=st.lists(
        st.tuples(st.integers(0, 399), st.integers(1, 5), st.integers(1, 40)), max_size=3
    ),
    estimator=st.sampled_from(["mlp", "glr", "threshold"]),
)
def test_pieces_give_the_verdicts_of_the_whole(model, faulty_log, cuts, holes, estimator):
    log = faulty_log.copy()
    for row, column, length in holes:
        log.iloc[row : row + length, column] = np.nan
    log = log.drop(range(120, 130))
    assert_same_verdicts(
        in_pieces(model, log, cuts, estimator), model.diagnose(log, estimator, True)
    )


def test_row_by_row_no_verdict_can_use_a_later_sample(model, faulty_log):
    stream = model.stream()
    rows = [stream.update(faulty_log[row : row + 1]) for row in range(260)]
    assert_same_verdicts(pd.concat(rows), model.diagnose(faulty_log)[:260])


def test_a_grid_streams_a_time_row_at_a_time(grid_model, faulty_grid_log):
    pieces = in_pieces(grid_model, faulty_grid_log, range(7, 700, 7))
    assert_same_verdicts(pieces, grid_model.diagnose(faulty_grid_log, per_fault=True))


def test_events_do_not_depend_on_the_pieces(model, faulty_log):
    verdicts, found = model.diagnose(faulty_log), EventList()
    for start in range(0, 400, 9):
        found.add(verdicts[start : start + 9], verdicts["time"][start : start + 9].to_numpy())
    pd.testing.assert_frame_equal(found.table(), faultbank.events(verdicts))


def test_a_refused_piece_leaves_the_stream_as_it_was(model, faulty_log):
    stream = model.stream()
    stream.update(faulty_log[:100])
    with pytest.raises(InputError, match="'oops' is not a number"):
        stream.update(faulty_log[100:110].assign(flow="oops"))
    assert_same_verdicts(stream.update(faulty_log[100:]), model.diagnose(faulty_log)[100:])


def forged(token, change):
    """With a right checksum."""
    raw = base64.b64decode(token)
    body = b"\n".join(change(*raw[32:].split(b"\n", 1)))
    return base64.b64encode(raw[:16] + hashlib.sha256(body).digest()[:16] + body).decode()


def test_a_right_checksum_does_not_make_a_state_sound(model, faulty_log):
    (stream := model.stream()).update(faulty_log[:250])
    assert model.stream(state=forged(stream.state, lambda *parts: parts)).state == stream.state
    tokens = [forged(stream.state, lambda _, numbers: (b"[" * 100_000, numbers))]
    for value in (np.nan, np.inf, 1e300):
        broken = model.stream(state=stream.state)
        broken._state.monitor.evidence.filters.mean.flat[3] = value
        tokens.append(broken.state)
    for token in tokens:
        with pytest.raises(InputError, match="damaged"):
            model.stream(state=token)


def test_a_damaged_or_foreign_state_is_refused(model, grid_model):
    state = model.stream().state
    for damaged in (state[:-8], state[:500] + "BBBB" + state[504:], "", "né"):
        with pytest.raises(InputError, match="damaged"):
            model.stream(state=damaged)
    for other in (grid_model.stream(), model.stream("glr")):
        with pytest.raises(InputError, match="another model or estimator"):
            model.stream(state=other.state)
