import numpy as np
import pytest

from faultbank.faults.catalogue import Episode, Fault, Labels
from faultbank.faults.inject import inject

VALUES = np.arange(1.0, 13).reshape(6, 1, 2)  # the second signal reads 2, 4, … 12


@pytest.mark.parametrize(
    ("kind", "ramp", "expected"),
    [
        ("bias", False, [2, 4, 5.7, 7.7, 9.7, 12]),
        ("bias", True, [2, 4, 5.9, 7.8, 9.7, 12]),
        ("gain", False, [2, 4, 4.2, 5.6, 7, 12]),
        ("stuck", False, [2, 4, 6, 6, 6, 12]),
    ],
)
def test_a_fault_changes_only_its_own_readings(kind, ramp, expected):
    faulty = inject(VALUES, Fault("b", kind, 1, 1, 1), Episode(0, -0.3, 2, 5, ramp), None)
    assert faulty[:, 0, 1] == pytest.approx(expected)
    assert (faulty[..., 0] == VALUES[..., 0]).all()


def test_noise_has_its_size():
    fault, episode = Fault("b", "noise", 1, 1, 0), Episode(0, 0.5, 0, 9000)
    noisy = inject(np.zeros((9000, 1, 1)), fault, episode, np.random.default_rng(0))
    assert noisy.std() == pytest.approx(0.5, rel=0.03)


def test_labels_stand_on_the_cells_where_a_fault_acts():
    labels = Labels.of([Episode(3, 1.0, 2, 4, ramp=True, first=1, last=2)], 4, 4, step=0.25)
    assert labels.size[:, :, 0].tolist() == [[0] * 4, [0] * 4, [0, 0.5, 0.5, 0], [0, 1, 1, 0]]
    assert (labels.fault[3, 1].tolist(), labels.slope[3, 1, 0]) == ([3, -1], 2.0)
