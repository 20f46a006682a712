"""The layout of a study's logs: the roles of their columns, and what is done to them."""

from collections.abc import Sequence
from dataclasses import replace

from faultbank.core.errors import InputError, listing
from faultbank.logs.log import Layout
from faultbank.logs.roles import choose_layout
from faultbank.logs.tidy.table import Table
from faultbank.logs.tidy.wide import signal_columns
from faultbank.logs.treating import Survey
from faultbank.studies.equations import EquationSettings
from faultbank.studies.study import LogSettings


def first_layout(
    settings: LogSettings, healthy: Sequence[Table], equations: EquationSettings | None
) -> tuple[Layout, tuple[str, ...]]:
    """As the study asks for it, and the signals that its equations read."""
    table, survey = healthy[0], Survey(healthy, settings.asked)
    roles = settings.inputs, settings.outputs, settings.position, settings.wide, settings.positions
    if settings.log_schema.grid:
        if flags := settings.asked.flags + ["--asset"] * bool(settings.log_schema.asset):
            raise InputError(f"{listing(flags)} is for a log over time alone, and this is a grid.")
        layout = replace(choose_layout(table, *roles), conventions=survey.conventions)
        return layout, _read_by(equations, layout, table)
    named = [*map(table.require, (*settings.inputs, *settings.outputs))]
    modes = survey.modes([] if equations else named[: len(settings.inputs)])
    named = [name for name in named if name not in modes]
    candidates = named if settings.outputs else signal_columns(table)[0]
    # Equations speak of signals as they are logged, so with them nothing is changed unasked.
    counters = survey.counters([] if equations else candidates)
    layout = choose_layout(table, *roles, counters)
    read = _read_by(equations, layout, table)
    survey.check_rates(replace(layout, inputs=tuple(n for n in layout.inputs if n not in modes)))
    signals = [name for name in dict.fromkeys([*layout.signals, *read]) if name not in modes]
    if treatment := survey.treatment(signals, counters, signals if equations else (), modes):
        if treatment.every:
            trusted = survey.trusted_for(layout.outputs, treatment.every)
            treatment = replace(treatment, trusted_for=trusted)
        inputs, outputs = map(treatment.signals_of, (layout.inputs, layout.outputs))
        layout = replace(layout, inputs=inputs, outputs=outputs, treatment=treatment)
    return replace(layout, conventions=survey.conventions, asset=settings.log_schema.asset), read


def narrowed_treatment(layout: Layout) -> Layout:
    """Later logs need only the columns behind the signals that the model has kept."""
    if (treatment := layout.treatment) is None:
        return layout
    tests = treatment.condition.comparisons if treatment.condition else []
    needed = {*layout.signals, *(name for test in tests for name in test.reads)}
    made = {name: {name, *treatment.signals_of([name])} for name in treatment.columns}
    columns = tuple(name for name in made if made[name] & {*needed, *layout.constants})
    narrowed = replace(
        treatment,
        columns=columns,
        optional=tuple(name for name in columns if not made[name] & needed),
        counters=tuple(name for name in treatment.counters if name in columns),
        angles={name: angle for name, angle in treatment.angles.items() if name in columns},
    )
    return replace(layout, treatment=narrowed)


def _read_by(equations: EquationSettings | None, layout: Layout, table: Table) -> tuple[str, ...]:
    if equations is None:
        return ()
    formulas = equations.stated(layout.inputs, layout.outputs).formulas
    columns = [n for n in table.names if n in layout.signals or table.is_numeric(n)]
    formulas.check_signals([n for n in columns if n != layout.time], f"signal of {table.source}")
    return formulas.signals
