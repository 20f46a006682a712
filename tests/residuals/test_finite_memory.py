import numpy as np
import pytest

from faultbank import InputError
from faultbank.plants.grid import ThreeSensor
from faultbank.residuals.finite_memory import (
    FiniteMemoryObserver,
    observed_signatures,
    observer_bank,
    theoretical_signatures,
)
from faultbank.systems.fornasini_marchesini import FornasiniMarchesini

SYSTEM = ThreeSensor().system
TABLE_I = np.array([[1, 1, 1], [1, 1, 0], [1, 0, 1], [0, 1, 1]], dtype=bool)


def healthy(system=SYSTEM, width=6):
    rng = np.random.default_rng(0)
    u = rng.standard_normal((60, width, system.B0.shape[1]))
    return u, *system.simulate(u, boundary=rng.standard_normal((60, width, len(system.A1))))


@pytest.mark.parametrize("sensor", range(3))
def test_the_papers_signature_table(sensor):
    bank, (u, _, y) = observer_bank(SYSTEM)[:4], healthy()
    assert [observer.sensors for observer in bank] == [(0, 1, 2), (0, 1), (0, 2), (1, 2)]
    y[33:44, 3:5, sensor] += 0.5
    responds = observed_signatures(bank, u, y, 1e-9)
    assert responds.any(axis=(0, 1)).tolist() == TABLE_I[:, sensor].tolist()
    assert not responds[:31].any()
    assert not responds[44:].any()
    assert (theoretical_signatures(bank)[:, 1:] == TABLE_I).all()


@pytest.mark.parametrize("weights", [None, np.array([1.0, 5.0, 0.2])])
def test_every_recoverable_state_is_exact(weights):
    u, x, y = healthy()
    for observer in observer_bank(SYSTEM, weights=weights):
        error = np.abs(observer.run(u, y).states[20, 2] - x[20:23, 2:5])
        assert error[observer.recoverable].max() < 1e-9


def test_a_rank_deficient_window_says_what_it_cannot_recover():
    observer, (u, x, y) = FiniteMemoryObserver.design(SYSTEM, sensors=[0, 2]), healthy()
    assert (observer.rank, observer.unknowns) == (11, 12)
    wrong = np.abs(observer.run(u, y).states[20, 2] - x[20:23, 2:5]) > 1e-9
    assert (wrong == ~observer.recoverable).reshape(9, 3)[1:].all()


@pytest.mark.parametrize("actuator", range(2))
def test_an_actuator_is_isolated_among_four_sensors(actuator):
    rng = np.random.default_rng(1)
    A1, A2, C, B0 = (0.3 * rng.normal(size=shape) for shape in ((3, 3), (3, 3), (4, 3), (3, 2)))
    system = FornasiniMarchesini.of(A1, A2, C, B0=B0)
    bank, (u, _, y) = observer_bank(system), healthy(system)
    u[20:30, 2, actuator] += 1
    responds = observed_signatures(bank, u, y, 1e-8).any(axis=(0, 1))
    assert len(bank) == 7
    assert [o.blind_to for o, seen in zip(bank, responds, strict=True) if not seen] == [(actuator,)]


def test_a_window_without_redundancy_is_refused():
    with pytest.raises(InputError, match="leaves no redundancy"):
        FiniteMemoryObserver.design(SYSTEM, (1, 1), sensors=[0])
