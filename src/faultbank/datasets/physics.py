"""A study's equations, checked against its signals and fitted to its healthy runs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from faultbank.core.errors import InputError, listing, suggestion, warn
from faultbank.core.numerics import Array
from faultbank.faults.catalogue import changed
from faultbank.identify.grey_box import GreyBox, Record, fit_grey_box
from faultbank.logs.log import Layout, Log
from faultbank.logs.sampling import Sampling
from faultbank.studies.equations import Stated
from faultbank.studies.matrices import offset_name
from faultbank.studies.study import Study
from faultbank.systems.formulas import Formulas

_SAME_PERIOD = 0.02  # relative


@dataclass(frozen=True)
class Physics:
    formulas: Formulas
    box: GreyBox
    offsets: tuple[str, ...]  # fitted quantities that are not the user's
    layout: Layout
    sampling: Sampling
    auxiliary: tuple[str, ...]  # inputs that only the equations read
    targets: dict[str, str]  # for each parameter fault, its quantity
    superposed: tuple[str, ...]  # those that are added to healthy runs; the plant makes the others

    @classmethod
    def fit(
        cls,
        study: Study,
        stated: Stated,
        layout: Layout,
        sampling: Sampling,
        healthy: Sequence[Log],
        auxiliary: tuple[str, ...] = (),
    ) -> "Physics":
        settings, formulas = study.equations, stated.formulas
        assert settings is not None
        _check(study, formulas, layout, sampling)
        if idle := [name for name in settings.parameters if name not in formulas.used]:
            warn(f"No equation uses the parameter {listing(idle)}.")
        for name in settings.disturbances:  # each wanders, by as much as the fit finds
            formulas = formulas.with_state(name)
        offsets = tuple(name for name in stated.offsets if name in formulas.used)
        records = [record_of(formulas, layout, sampling, log) for log in healthy]
        guesses, sizes = _operating_point(formulas, offsets, Record.joined(records))
        formulas = replace(formulas, quantities=formulas.quantities | guesses)
        free = [name for name in (*settings.parameters, *offsets) if name not in idle]
        box = fit_grey_box(formulas, free, records, sizes)
        alone = study.logs is None and study.plant is None
        made = [fault.name for fault in study.faults if fault.kind == "plant"]
        superposed = tuple(fault for fault in study.targets if not alone and fault not in made)
        return cls(formulas, box, offsets, layout, sampling, auxiliary, study.targets, superposed)

    @property
    def covered(self) -> list[int]:
        return [self.layout.signals.index(name) for name in self.formulas.outputs]

    def record(self, log: Log) -> Record:
        return record_of(self.formulas, self.layout, self.sampling, log)

    def change(self, quantity: str, size: float) -> float:
        """What a fault of that size adds to a quantity."""
        healthy = self.box.kalman.quantities[list(self.formulas.quantities).index(quantity)]
        return float(changed(healthy, size, self.formulas.quantities[quantity]) - healthy)


def record_of(formulas: Formulas, layout: Layout, sampling: Sampling, log: Log) -> Record:
    steps = np.where(sampling.breaks(log.time), np.nan, np.diff(log.time, prepend=np.nan))
    signals, outputs = (
        log.values[:, 0, [layout.signals.index(name) for name in names]]
        for names in (formulas.signals, formulas.outputs)
    )
    return Record(steps, signals, outputs)


def _operating_point(
    formulas: Formulas, offsets: Sequence[str], data: Record
) -> tuple[dict[str, float], dict[str, float]]:
    """First guesses of the offsets, which leave no mean error, and how far off those may be."""
    if not offsets:
        return {}, {}
    names = [*map(offset_name, (*formulas.signals, *formulas.outputs))]
    readings = pd.DataFrame(np.hstack([data.signals, data.outputs]), columns=names)[list(offsets)]
    guesses = readings.mean().to_dict() | dict.fromkeys(names[len(formulas.signals) :], 0.0)
    quantities, first = formulas.quantities | guesses, np.array([*formulas.states.values()])
    said = formulas.compile().simulate(
        first, np.array([*quantities.values()]), gapless(data.signals), data.steps
    )
    errors = np.nan_to_num(np.nanmedian(data.outputs - said.outputs, axis=0))
    guesses |= dict(zip(names[len(formulas.signals) :], errors.tolist(), strict=True))
    return guesses, readings.std().to_dict()


def gapless(values: Array) -> Array:
    """Gaps hold the value before them, and a start the first one after it."""
    return pd.DataFrame(values).ffill().bfill().to_numpy()


def _check(study: Study, formulas: Formulas, layout: Layout, sampling: Sampling) -> None:
    assert study.equations is not None
    if layout.positions:
        raise InputError("[equations] describe a plant over time alone, and this one is a grid.")
    formulas.check_signals(layout.signals, "signal")
    for name in formulas.outputs:
        if name not in layout.signals:
            raise InputError(
                f"equations.outputs: '{name}' is not among the signals that are watched: "
                f"{listing(layout.signals, 30)}.{suggestion(name, layout.signals)}"
            )
    for fault, name in study.targets.items():
        if name not in formulas.used:
            raise InputError(f"The fault '{fault}' changes '{name}', which no equation uses.")
        if name in study.equations.disturbances:
            raise InputError(f"The fault '{fault}' changes '{name}', which may vary in health.")
    period = study.equations.period
    if period and abs(period / sampling.step - 1) > _SAME_PERIOD:
        raise InputError(
            f"The equations are for a sample every {period:g}, and the plant has one every "
            f"{sampling.step:g}. Name the time column, or give them in continuous time."
        )
