"""Fitting a model to the clock: how long its rows are, and its grid for single tags."""

from dataclasses import replace
from typing import NamedTuple

from faultbank.core.errors import InputError
from faultbank.diagnosis.model import Model
from faultbank.logs.grid.holding import step_of
from faultbank.logs.grid.treatment import Treatment
from faultbank.logs.treating import seconds_per_unit
from faultbank.serving.live.gathering import Gatherer

_LEAST_SILENCE = 10.0  # seconds; a network hiccups for less
_VOUCHED_STEPS = 1000  # for which a plant may stand still before its source is doubted
_TRUSTED_STEPS = 10  # for which an output holds, where nobody vouches for it


class Pace(NamedTuple):
    """A model's time against the clock's."""

    step: float  # in the model's unit of time
    unit: float  # seconds in that unit
    gap: float  # seconds
    known: bool

    @classmethod
    def of(cls, model: Model, every: str | None) -> "Pace":
        layout, sampling = model.layout, model.monitor.sampling
        step = (layout.treatment and layout.treatment.every) or sampling.step
        unit = (
            seconds_per_unit(layout.time, layout.conventions) or 1.0
            if every is None
            else step_of(every) / step
        )
        if layout.conventions.home and not 0.8 < unit < 1.25:
            raise InputError(f"The model has a row every {step:g} s. Leave --every out.")
        unit = 1.0 if layout.conventions.home else unit
        return cls(step, unit, sampling.gap * unit, bool(layout.time or every))

    @property
    def silence(self) -> float:
        return max(self.gap, _LEAST_SILENCE)


def on_a_grid(model: Model, pace: Pace, vouched: bool) -> Model:
    """The model as if it had been fitted with --every, where it was not."""
    layout = model.layout
    if layout.positions:
        raise InputError("A 2-D model takes whole rows, and no single tags.")
    if not pace.known:
        raise InputError("The model's logs had no time. Say how often a row comes, with --every.")
    own = layout.treatment or Treatment((*layout.signals, *layout.constants), (*layout.constants,))
    if own.every is None:
        trusted = max(_TRUSTED_STEPS * pace.step, pace.silence / pace.unit)
        own = replace(own, every=pace.step, trusted_for=dict.fromkeys(layout.outputs, trusted))
    if vouched:
        own = replace(own, stale_after={}, trusted_for={})
    return replace(model, layout=replace(layout, time=layout.time or "time", treatment=own))


def gatherer_for(model: Model, pace: Pace, vouched: bool) -> Gatherer:
    layout, tags = (
        model.layout,
        list(dict.fromkeys([*model.log_schema.columns, *model.log_schema.optional])),
    )
    stale = layout.treatment.stale_after.values() if layout.treatment else ()
    patience = _VOUCHED_STEPS * pace.step if vouched else max(stale, default=0)
    lasting = [name for name in tags if vouched or name not in layout.outputs]
    silence = max(pace.silence, patience * pace.unit)
    return Gatherer(tags, model.log_schema.columns, lasting, pace.gap, silence)
