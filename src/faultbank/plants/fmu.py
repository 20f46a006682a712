"""A co-simulation FMU as a study's plant, through FMPy."""

import shutil
import weakref
from collections.abc import Mapping
from functools import cached_property
from typing import Literal

import numpy as np
from pydantic import Field

from faultbank.core.errors import InputError, listing, suggestion
from faultbank.core.lazy import extra
from faultbank.core.numerics import Array
from faultbank.faults.catalogue import changed
from faultbank.plants.excitation import Excitation
from faultbank.plants.fmu_run import FmuRunner, elements_of
from faultbank.plants.plant import Scenario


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
        fmpy, self._settings, self._targets = extra("fmpy", "fmu"), settings, targets
        try:
            self._description = fmpy.read_model_description(settings.file)
            self._folder = fmpy.extract(settings.file)
        except Exception as error:  # FMPy raises plain ones
            raise InputError(f"plant.file {settings.file} is no readable FMU: {error}") from error
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        if self._description.coSimulation is None:
            raise InputError(f"{settings.file} is for model exchange. Export it for co-simulation.")
        self._elements = elements_of(self._description)
        self._runner = FmuRunner(
            settings.file,
            self._folder,
            self._description,
            self._elements,
            settings.parameters,
            settings.step,
            settings.substeps,
        )
        self.inputs, self.faults = tuple(settings.inputs), tuple(targets)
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
        return np.hstack([asked, self._runner.run(courses, self.outputs, len(asked))])[lead_in:]

    @cached_property
    def _sensor_noise(self) -> Array:
        pilot = self._noise_free(Scenario(self.rows, np.random.default_rng(0)))
        return self._settings.noise(self.outputs, pilot[:, len(self.inputs) :])

    @property
    def healthy_values(self) -> dict[str, float]:
        """Of what each fault changes. That of a driven input only says that it is not 0."""
        return {f: 1.0 if n in self.inputs else self._start(n) for f, n in self._targets.items()}

    def _with(self, causality: str) -> list[str]:
        """The names of the real variables of that causality."""
        elements = self._elements.items()
        return [n for n, own in elements if own.is_real and own.variable.causality == causality]

    def _start(self, name: str) -> float:
        return self._settings.parameters.get(name, self._elements[name].start)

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
            ("plant.outputs", self.outputs, list(self._elements)),
            ("plant.parameters", settings.parameters, list(self._elements)),
            ("faults", self._targets.values(), settable),
        ):
            for name in names:
                if name not in known:
                    raise InputError(
                        f"{key}: the FMU has no '{name}' of that kind.{suggestion(name, known)} "
                        f"It has: {listing(known) or 'none'}."
                    )
        for name, value in settings.parameters.items():
            self._check_start(name, value)
        for name in self._targets.values():
            if name not in inputs and self._elements[name].variable.variability != "tunable":
                raise InputError(
                    f"faults: the FMU's parameter '{name}' is fixed, so it cannot change during a "
                    "run. Export it as tunable, or as an input."
                )

    def _check_start(self, name: str, value: float) -> None:
        variable, is_real = self._elements[name].variable, self._elements[name].is_real
        calculated = variable.start is None or variable.initial == "calculated"
        if calculated or variable.variability == "constant":
            raise InputError(
                f"plant.parameters: the FMU works '{name}' out itself, and FMI does not let it be "
                f"set. Set what it depends on, among: {listing(self._with('parameter'))}."
            )
        if variable.causality == "structuralParameter":
            raise InputError(f"plant.parameters: '{name}' is structural. Set it before the export.")
        if not is_real and (value % 1 or int(value) not in _range_of(variable.type)):
            raise InputError(f"plant.parameters: '{name}' is {variable.type}, and not {value:g}.")


def _range_of(kind: str) -> range:
    """A number beyond its type would wrap round."""
    if kind == "Boolean":
        return range(2)
    limits = np.iinfo(kind.lower() if kind[-1].isdigit() else "int32")
    return range(limits.min, limits.max + 1)
