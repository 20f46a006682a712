import numpy as np
import pytest

from faultbank import DataWarning
from faultbank.datasets.recordings import read_recordings
from faultbank.logs.cells import Cells
from faultbank.studies.study import LogSettings
from tests.support import INPUTS, OUTPUTS, tank_log


def read(healthy, *labelled):
    return read_recordings(
        LogSettings(inputs=INPUTS), [Cells.of(healthy)], [*map(Cells.of, labelled)]
    )


def test_a_counter_is_not_watched_and_a_signal_called_size_is():
    log = tank_log(300, 0).rename(columns={"time": "t", "level": "size"})
    with pytest.warns(DataWarning, match="'t' only rises"):
        assert read(log).layout.outputs == ("size", *OUTPUTS[1:])


@pytest.mark.parametrize(("sound", "faulty"), [(0, 1), (0.0, 1.0), ("Normal", "1")])
def test_the_usual_words_for_health_are_no_fault(sound, faulty):
    labelled = tank_log(200, 1).assign(fault=np.repeat([sound, faulty], 100))
    with pytest.warns(DataWarning, match="taken to mean healthy"):
        assert [fault.name for fault in read(tank_log(300, 0), labelled).faults] == ["1"]
