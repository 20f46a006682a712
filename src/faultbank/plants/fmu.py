"""A co-simulation FMU as a study's plant, through FMPy."""

import shutil
import threading
import weakref
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Literal

import numpy as np
from pydantic import Field

from faultbank.core.errors import InputError, listing, suggestion
from faultbank.core.numerics import Array
from faultbank.faults.catalogue import changed
from faultbank.plants.excitation import Excitation
from faultbank.plants.plant import Scenario

_ONE_AT_A_TIME = threading.Lock()  # many FMUs keep their state in global variables
_REAL = ("Real", "Float64", "Float32")


class FmuSettings(Excitation):
    """Building it runs the FMU's code, as any simulation of it would. Saved models never do."""

    kind: Literal["fmu"]
    file: str
    outputs: tuple[str, ...] = ()  # by default all that the FMU calls so
    parameters: dict[str, float] = {}  # start values
    substeps: int = Field(1, ge=1, le=10_000)  # communication steps in each row


class FmuPlant:
    def __init__(self, settings: FmuSettings, targets: Mapping[str, str]) -> None:
        """`targets` has, for each fault, the parameter or input that it changes."""
        self._fmpy, self._settings, self._targets = _import_fmpy(), settings, targets
        try:
            self._description = self._fmpy.read_model_description(settings.file)
            self._folder = self._fmpy.extract(settings.file)
        except Exception as error:  # FMPy raises plain ones
            raise InputError(f"plant.file {settings.file} is no readable FMU: {error}") from error
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        if self._description.coSimulation is None:
            raise InputError(f"{settings.file} is for model exchange. Export it for co-simulation.")
        self._variables = {v.name: v for v in self._description.modelVariables if v.type in _REAL}
        self.inputs, self.faults = tuple(settings.inputs or self._with("input")), tuple(targets)
        self.outputs = settings.outputs or tuple(self._with("output"))
        self.step, self.rows = settings.step, settings.rows
        self._check()

    def simulate(self, scenario: Scenario) -> Array:
        """A fault on an input changes what the FMU gets, while the log shows what was asked for."""
        readings = self._noise_free(scenario)
        noise = np.r_[np.zeros(len(self.inputs)), self._sensor_noise]
        return readings + noise * scenario.rng.standard_normal(readings.shape)

    def _noise_free(self, scenario: Scenario) -> Array:
        settings, lead_in = self._settings, self._settings.lead_in
        asked = settings.levels([*settings.inputs.values()], scenario.rows, scenario.rng)
        courses = dict(zip(self.inputs, asked.T.copy(), strict=True))
        for fault, name in self._targets.items():
            healthy = self.healthy_values[fault]
            course = courses.setdefault(name, np.full(len(asked), healthy))
            course[lead_in:] = changed(course[lead_in:], scenario.size(fault), healthy)
        return np.hstack([asked, self._run(courses, len(asked))])[lead_in:]

    def _run(self, courses: dict[str, Array], rows: int) -> Array:
        settings, substeps = self._settings, self._settings.substeps
        interval = self.step / substeps
        # FMPy interpolates, so each value is given at both ends of its row.
        knots = ((np.arange(rows)[:, None] + [0, 1]) * self.step).ravel()
        columns = [knots, *(np.repeat(own, 2) for own in courses.values())]
        held = np.rec.fromarrays(columns, dtype=[(name, float) for name in ("time", *courses)])
        try:
            with _ONE_AT_A_TIME:
                result = self._fmpy.simulate_fmu(
                    self._folder,
                    validate=False,
                    model_description=self._description,
                    fmi_type="CoSimulation",
                    start_time=0.0,
                    stop_time=(rows - 1) * self.step,
                    output_interval=interval,
                    start_values=dict(settings.parameters),
                    input=held if courses else None,
                    output=list(self.outputs),
                )
        except Exception as error:
            raise InputError(f"{settings.file} failed in a simulation: {error}") from error
        found = np.searchsorted(result["time"], np.arange(rows) * self.step - interval / 2)
        if found[-1] >= len(result):
            raise InputError(f"{settings.file} stopped early, at time {result['time'][-1]:g}.")
        return np.column_stack([result[name][found] for name in self.outputs])

    @cached_property
    def _sensor_noise(self) -> Array:
        pilot = self._noise_free(Scenario(self.rows, np.random.default_rng(0)))
        return self._settings.noise(self.outputs, pilot[:, len(self.inputs) :])

    @property
    def healthy_values(self) -> dict[str, float]:
        """Of what each fault changes. That of a driven input only says that it is not 0."""
        return {f: 1.0 if n in self.inputs else self._start(n) for f, n in self._targets.items()}

    def _with(self, causality: str) -> list[str]:
        return [name for name, own in self._variables.items() if own.causality == causality]

    def _start(self, name: str) -> float:
        return self._settings.parameters.get(name, float(self._variables[name].start or 0))

    def _check(self) -> None:
        settings, inputs = self._settings, self._with("input")
        if inputs and not settings.inputs:
            raise InputError(
                f"plant.inputs needs a range for what drives the FMU, as in "
                f"inputs = {{ {inputs[0]} = [0, 1] }}. It has: {listing(inputs)}."
            )
        if not self.outputs:
            raise InputError(f"{settings.file} has no real output. Name some in plant.outputs.")
        settable = [*inputs, *self._with("parameter")]
        for key, names, known in (
            ("plant.inputs", self.inputs, inputs),
            ("plant.outputs", self.outputs, list(self._variables)),
            ("plant.parameters", settings.parameters, list(self._variables)),
            ("faults", self._targets.values(), settable),
        ):
            for name in names:
                if name not in known:
                    raise InputError(
                        f"{key}: the FMU has no '{name}' of that kind.{suggestion(name, known)} "
                        f"It has: {listing(known) or 'none'}."
                    )
        for name in self._targets.values():
            if name not in inputs and self._variables[name].variability != "tunable":
                raise InputError(
                    f"faults: the FMU's parameter '{name}' is fixed, so it cannot change during a "
                    "run. Export it as tunable, or as an input."
                )


def _import_fmpy() -> Any:
    try:
        import fmpy
    except ImportError as error:
        raise InputError("An FMU needs FMPy. Install faultbank with its extra [fmu].") from error
    return fmpy
