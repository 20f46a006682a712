from dataclasses import replace

import numpy as np
import pytest

from faultbank.datasets.executors import Executor
from faultbank.datasets.run import Subject
from faultbank.evaluation.smallest_faults import Trials, smallest_faults, smallest_size
from faultbank.logs.cells import Cells
from faultbank.logs.tidy.clock import Clock
from faultbank.logs.tidy.shapes import tidied
from faultbank.studies.study import LimitSettings
from tests.support import tank_log


@pytest.mark.parametrize("allowed", [0, 2])
def test_the_search_finds_what_trying_every_size_would(allowed):
    sizes, rng = np.geomspace(10, 0.1, 31).tolist(), np.random.default_rng(0)
    for needed in np.exp(rng.normal(0, 2, (200, 1)) + rng.normal(0, 0.5, (200, 8))):
        enough = [size for size in sizes if (size < needed).sum() <= allowed]
        found = smallest_size(sizes, lambda size, n, needed=needed: size >= needed[n], 8, allowed)
        np.testing.assert_equal(found, min(enough, default=np.nan))


def test_a_false_alarm_is_no_detection(model):
    monitor = model.monitor
    jumpy = replace(monitor.estimators["glr"], limit=1e-9)
    jumpy = replace(jumpy, estimator=replace(jumpy.estimator, tolerated=np.zeros(3)))
    monitor = replace(monitor, estimators={"mlp": monitor.estimators["mlp"], "jumpy": jumpy})
    log = model.layout.extract(tidied(Cells.of(tank_log(300, 7)), model.log_schema), Clock()).log
    scale, none = log.values.std(axis=(0, 1)), np.zeros(5)
    subject = Subject(model.layout, monitor.sampling, monitor.faults, 300, none, scale, none, none)
    trials = Trials(monitor, subject, [log], LimitSettings(repeats=2), 0)
    found = smallest_faults(trials, Executor(), [1]).set_index("estimator")["smallest"]
    assert 0.02 < found["mlp"] < 0.5
    assert np.isnan(found["jumpy"])
