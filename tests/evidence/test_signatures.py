import numpy as np
import pytest

from faultbank.evidence.signatures import sensor_signatures, step_terms
from faultbank.evidence.view import View
from faultbank.faults.catalogue import Fault
from faultbank.residuals.bank_settings import BankSettings
from faultbank.residuals.fit_signal_bank import fit_signal_banks
from faultbank.residuals.signal_bank import LINEAR_KINDS
from tests.support import INPUTS, OUTPUTS, tank_log

LOG, ONSET = tank_log(900, 9).to_numpy()[:, None, 1:], 500


def bank_of(**settings):
    folds = [*([tank_log(600, seed).to_numpy()[:, 1:]] for seed in range(4)), []]
    return fit_signal_banks(folds, INPUTS + OUTPUTS, 2, BankSettings(**settings)).banks[-1]


def superposed(bank, signal, added):
    """What filtering a faulty copy adds to the residuals."""
    faulty = LOG.copy()
    faulty[ONSET:, 0, signal] += added
    with_fault, without = (bank.advance(bank.start(), log) for log in (faulty, LOG))
    return (with_fault - without)[ONSET:, 0, :-1]


@pytest.mark.parametrize(("method", "error"), [("least-squares", 1e-8), ("frisch", 5e-3)])
def test_the_step_response_is_that_of_a_faulty_copy(method, error):
    """The Frisch filter's gain has not quite settled by the onset."""
    bank = bank_of(residuals=sorted(LINEAR_KINDS), observer_poles=(0.5,), method=method)
    response = bank.step_response(np.eye(len(LOG) - ONSET))
    for output in range(3):
        expected = superposed(bank, 2 + output, bank.scaling.scale[2 + output])
        np.testing.assert_allclose(response[:, output], expected, atol=error)
        np.testing.assert_allclose(step_terms(bank)[0, output], expected[-1], atol=error)


def test_a_signature_is_that_of_a_typical_bias_or_gain():
    bank, faults = (
        bank_of(),
        (Fault("a", "bias", 1, 4, 4), Fault("b", "gain", 0.1, 0.4, 3, "level")),
    )
    view = View(faults, 1, 9, (2.0, 8.0, 32.0), np.ones(5), np.array([1.0, 10.0]))
    bias, gain = sensor_signatures(view, bank)[0, 0, 0]
    np.testing.assert_allclose(bias, superposed(bank, 4, 2.0)[-1], atol=1e-8)
    np.testing.assert_allclose(gain, superposed(bank, 3, 0.2 * 10)[-1], atol=1e-8)
