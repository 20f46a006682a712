import numpy as np
import pytest
from asyncua import ua

from faultbank.serving.live.opcua_samples import Sample, Samples
from faultbank.serving.live.source import Tag

pytestmark = pytest.mark.filterwarnings("ignore::faultbank.DataWarning")
AHEAD = 3600.0  # the server's clock, of the device's
MEASURED = "SensorNotAccurate EngineeringUnitsExceeded SubNormal DataSubNormal OverRange UnderRange"
NOT_MEASURED = "GoodLocalOverride", "GoodNoData", "GoodFaultStateActive"


def sample(node, time, stamped=True, status="Good"):
    code = ua.StatusCode(getattr(ua.StatusCodes, status))
    return Sample(node, 1.0, code, time if stamped else None, time + AHEAD, 0.0)


@pytest.fixture
def samples():
    return Samples({node: Tag(node) for node in "abc"}, "the server", 1.0)


def test_every_status_of_the_standard(samples):
    names = [name for name in vars(ua.StatusCodes) if name.startswith(("Good", "Uncertain", "Bad"))]
    used = {name for name in names if samples.reading(sample("a", 1, status=name)).value == 1}
    good = {name for name in names if name.startswith("Good")} - {*NOT_MEASURED}
    assert used == good | {f"Uncertain{name}" for name in MEASURED.split()}


def test_a_sample_without_the_device_s_stamp_stays_on_the_device_s_clock(samples):
    [first] = samples.begun([sample("a", 10), sample("b", 8), sample("c", 10, False)], [])
    assert [own.time for own in first.readings] == [10, 10, 10]
    later = sample("a", 11), sample("b", 12, False), sample("b", 13)
    assert [samples.reading(own).time for own in later] == [11, 12, 13]


def test_so_does_a_bad_one_that_the_server_has_stamped(samples):
    waiting = [sample(node, 9, False, "BadWaitingForInitialData") for node in "abc"]
    [*samples.begun(waiting, [])]
    lost = sample("b", 11, status="BadCommunicationError")._replace(source_time=11 + AHEAD)
    assert [samples.reading(own).time for own in (sample("a", 10), lost)] == [10, 11]


def test_where_most_lack_it_the_server_s_clock_counts(samples):
    [*samples.begun([sample("a", 1), sample("b", 10, False), sample("c", 10, False)], [])]
    assert samples.reading(sample("a", 11)).time == 11 + AHEAD


def test_a_node_without_a_history_is_missing_and_not_held(samples):
    samples.stamps = {"a": 10, "b": 10, "c": 2}
    past = [sample("a", time) for time in range(10, 14)]
    [delivery] = samples.begun([sample("a", 13), sample("b", 13), sample("c", 2)], past)
    missing = [(own.tag, own.time) for own in delivery.readings if np.isnan(own.value)]
    assert missing == [("b", 10.001)]
    assert [own.time for own in delivery.readings if own.tag == "a"] == [11, 12, 13, 13]
