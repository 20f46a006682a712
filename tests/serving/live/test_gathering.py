import numpy as np
import pytest

from faultbank import DataWarning
from faultbank.serving.live import gathering, watcher
from faultbank.serving.live.gathering import Gatherer
from faultbank.serving.live.source import Delivery, Reading


@pytest.fixture
def gather(monkeypatch):
    """Takes readings at a time on our own clock, and gives (after a gap, time, values) of rows."""
    gatherer = Gatherer(["u", "y"], ["u", "y"], ["u"], gap=3, silence=10)

    def at(now, *readings, outage=False):
        monkeypatch.setattr(gathering.time, "monotonic", lambda: now)
        return [
            (part.after_gap and row == 0, time, *np.nan_to_num(part.values[row], nan=-1))
            for part in gatherer.gather([Reading(*own) for own in readings], outage, False)
            for row, time in enumerate(part.time)
        ]

    assert at(0, ("u", 100, 1), ("y", 100, 2)) == [(True, 100, 1, 2)]
    return at


def test_a_row_waits_for_its_other_tags_but_not_for_ever(gather):
    assert gather(1, ("y", 102, 4), ("y", 103, 5)) == []
    assert gather(2, ("u", 102, 3)) == [(False, 102, 3, 4)]
    assert gather(3.5) == [(False, 103, -1, 5)]
    assert gather(4, ("u", 103, 7)) == []
    assert gather(4, ("y", 104, 8), ("u", 105, 9)) == [(False, 104, 7, 8)]


@pytest.mark.parametrize(
    ("time", "outage", "gap"),
    [(105, False, False), (105, True, True), (102, True, False), (111, False, True)],
)
def test_only_inputs_outlast_a_gap(gather, time, outage, gap):
    rows = gather(1, ("y", time, 6), outage=outage) + gather(9)
    assert rows == [(gap, time, 1 if gap else -1, 6)]


def test_a_clock_that_is_set_back_starts_afresh(gather):
    with pytest.warns(DataWarning, match="steps back"):
        assert gather(1, ("u", 50, 3), ("y", 50, 4)) == [(True, 50, 3, 4)]


def test_a_silence_is_said_once_and_so_is_its_end(monkeypatch):
    class Source:
        name, deliveries = "the source", [Delivery()] * 3 + [Delivery(readings=[None])]
        commit = staticmethod(lambda: None)

        def poll(self, _):
            return self.deliveries.pop(0)

    class Nobody:
        judge = staticmethod(lambda _: [])

    said = []
    own = watcher.Watcher(Source(), Nobody(), None, said.append, 10, _heard=0)
    for now in (9, 11, 30, 40):
        monkeypatch.setattr(watcher.time, "monotonic", lambda now=now: now)
        own.step()
    assert said == [
        "Warning: the source has been silent for 11 s.",
        "the source delivers again, after 40 s.",
    ]


def test_one_stamp_from_the_future_holds_up_the_others_only_briefly(gather):
    gather(1, ("u", 4000, 1))
    gather(4)
    with pytest.warns(DataWarning, match="steps back"):
        rows = [row for step in range(20) for row in gather(5 + 3 * step, ("y", 101 + step, 2))]
    assert [row[1] for row in rows][-10:] == list(range(110, 120))
