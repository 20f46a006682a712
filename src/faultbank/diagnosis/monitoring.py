"""What a model needs of its monitor, in whichever format that was saved."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from faultbank.core.numerics import Array
from faultbank.estimators.verdicts import Diagnosis
from faultbank.faults.catalogue import Fault
from faultbank.logs.log import Log
from faultbank.logs.sampling import Sampling


class Range(Protocol):
    @property
    def low(self) -> Array: ...

    @property
    def high(self) -> Array: ...


class Monitoring(Protocol):
    @property
    def envelope(self) -> Range:
        """Of each signal in health."""

    @property
    def faults(self) -> tuple[Fault, ...]: ...

    @property
    def sampling(self) -> Sampling: ...

    @property
    def estimators(self) -> Mapping[str, object]: ...

    def start(self, estimators: Sequence[str]) -> Any:
        """A state, which has at least `bank.last_time`."""

    def advance(self, state: Any, log: Log) -> Diagnosis:
        """The verdicts of each estimator that `state` was started for. `log` is not empty."""

    def as_tested(self) -> "Monitoring":
        """As it was before it was fitted on the test split too."""

    def in_other_units(self, rows: Array) -> Array:
        """Marks the signals of (rows, signals) that no fault would put where they are."""
