"""Evidence for the way in which the rows are recorded now."""

from dataclasses import dataclass, field

import numpy as np

from faultbank.core.numerics import Array
from faultbank.evidence.allowance import allowing
from faultbank.evidence.evidence import Evidence
from faultbank.logs.log import Log
from faultbank.residuals.bank import Bank, run_bank
from faultbank.validation.readings import Checked

_LEAD_IN, _RESPONSE = 50, 200  # rows before the step that is tried, and after it
_REMEMBERED = 8  # ways of recording, so that memory stays bounded


@dataclass(frozen=True)
class Tolerance:
    bank: Bank
    evidence: Evidence
    middle: Array  # (signals,) of the healthy range, where the bank is tried
    hidden_noise: Array
    _found: dict[bytes, Evidence] = field(default_factory=dict)

    def added_errors(self, checked: Checked) -> Array:
        """(time, 2, signals): the deviations of a white error and of a lasting one."""
        rounding, raw = checked.rounding[:, 0] / np.sqrt(12), checked.raw[:, 0]
        if self.evidence.view.positions > 1 or not (rounding.any() or raw.any()):
            return np.zeros((len(raw), 2, raw.shape[1]))
        return np.stack([np.hypot(rounding, raw * self.hidden_noise), rounding], axis=1)

    def evidence_for(self, errors: Array) -> Evidence:
        if not errors.any():
            return self.evidence
        if (found := self._found.get(key := errors.tobytes())) is None:
            white, lasting = errors[:, noisy := errors[0] > 0]
            sound, *shifted = map(self._residuals, (0, *np.diag(errors[0])[noisy]))
            steps = np.nan_to_num(np.stack(shifted, axis=1) - sound[:, None])
            found = allowing(self.evidence, steps, steps[-1] * (lasting / white)[:, None])
            if len(self._found) >= _REMEMBERED:
                self._found.clear()
            self._found[key] = found
        return found

    def _residuals(self, step: Array | int) -> Array:
        row, sampling = np.arange(_LEAD_IN + _RESPONSE), self.evidence.sampling
        values = self.middle + (row >= _LEAD_IN)[:, None, None] * step
        return run_bank(self.bank, sampling, Log(row * sampling.step, values))[_LEAD_IN:, 0, :-1]
