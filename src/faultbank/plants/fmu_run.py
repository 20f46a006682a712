"""Stepping a co-simulation FMU of FMI 1, 2 or 3 through one run."""

import contextlib
import itertools
import threading
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from faultbank.core.errors import InputError
from faultbank.core.numerics import Array

_ONE_AT_A_TIME = threading.Lock()  # many FMUs keep their state in global variables
_DISCARD = 2  # the status, in every version


class Element(NamedTuple):
    """A number in an FMU: a scalar variable, or one of an array's."""

    variable: Any  # FMPy's
    place: int = 0

    @property
    def is_real(self) -> bool:
        return self.variable.type in ("Real", "Float64", "Float32")

    @property
    def start(self) -> float:
        words = str(self.variable.start or 0).lower().split()
        word = words[self.place if words[1:] else 0]
        return float({"true": 1, "false": 0}.get(word, word))


def elements_of(description: Any) -> dict[str, Element]:
    """By name. Those of an array are NAME[1], NAME[2] or NAME[1,1] and so on."""
    found = {}
    for variable in description.modelVariables:
        if variable.type not in ("String", "Binary", "Clock"):
            indices = itertools.product(*(range(1, size + 1) for size in variable.shape or ()))
            for place, index in enumerate(indices):
                suffix = f"[{','.join(map(str, index))}]" if index else ""
                found[variable.name + suffix] = Element(variable, place)
    return found


@dataclass(frozen=True)
class FmuRunner:
    name: str
    folder: str
    description: Any
    elements: Mapping[str, Element]
    parameters: Mapping[str, float]
    step: float
    substeps: int

    def run(self, courses: Mapping[str, Array], outputs: Sequence[str], rows: int) -> Array:
        """(rows, outputs). Each is read before its row's inputs are set."""
        readings, interval = np.empty((rows, len(outputs))), self.step / self.substeps
        first = {name: course[0] for name, course in courses.items()}
        with _ONE_AT_A_TIME, self._instance(first, rows * self.step) as fmu:
            for row in range(rows):
                readings[row] = [self._get(fmu, self.elements[name]) for name in outputs]
                self._set(fmu, {name: course[row] for name, course in courses.items()})
                for substep in range(self.substeps * (row + 1 < rows)):
                    self._step(fmu, (row * self.substeps + substep) * interval, interval)
        return readings

    @contextlib.contextmanager
    def _instance(self, first: Mapping[str, float], stop: float) -> Iterator[Any]:
        import fmpy

        version, starts = self.description.fmiVersion[0], {**self.parameters, **first}
        fmu = None
        try:
            fmu = fmpy.instantiate_fmu(self.folder, self.description, "CoSimulation")
            self._set(fmu, starts)
            if version == "1":
                fmu.initialize(tStart=0.0, stopTime=stop)
            else:
                times = {"startTime": 0.0, "stopTime": stop}
                if version == "2":
                    fmu.setupExperiment(**times)
                fmu.enterInitializationMode(**times if version == "3" else {})
                inputs = (n for n in starts if self.elements[n].variable.causality == "input")
                self._set(fmu, {name: starts[name] for name in inputs})
                fmu.exitInitializationMode()
            yield fmu
            fmu.terminate()
        except InputError:
            raise
        except Exception as error:  # FMPy raises plain ones
            raise InputError(f"{self.name} failed in a simulation: {error}") from error
        finally:
            if fmu is not None:
                fmu.freeInstance()

    def _step(self, fmu: Any, time: float, interval: float) -> None:
        from fmpy.fmi1 import FMICallException

        try:
            answer = fmu.doStep(currentCommunicationPoint=time, communicationStepSize=interval)
        except FMICallException as error:
            if error.status != _DISCARD:
                raise
            raise InputError(
                f"{self.name} discards its step of {interval:g} at time {time:g}. If that is too "
                "long for its solver, raise plant.substeps; or else it has stopped early."
            ) from error
        if isinstance(answer, tuple) and answer[1]:  # FMI 3 asks to terminate
            raise InputError(f"{self.name} stopped early, at time {time:g}.")

    def _get(self, fmu: Any, element: Element) -> float:
        variable = element.variable
        count = [int(np.prod(variable.shape))] if variable.shape else []
        getter = getattr(fmu, f"get{self._type(variable)}")
        return float(getter([variable.valueReference], *count)[element.place])

    def _set(self, fmu: Any, values: Mapping[str, float]) -> None:
        """An array is set as a whole; its other elements keep their start values."""
        arrays: dict[Any, list[float]] = {}
        for name, value in values.items():
            variable, place = self.elements[name]
            if variable not in arrays:
                count = int(np.prod(variable.shape or 1))
                arrays[variable] = self._starts(variable) if count > 1 else [value]
            arrays[variable][place] = value
        for variable, numbers in arrays.items():
            plain = float if Element(variable).is_real else round
            setter = getattr(fmu, f"set{self._type(variable)}")
            setter([variable.valueReference], [*map(plain, numbers)])

    def _starts(self, variable: Any) -> list[float]:
        own = ((name, e) for name, e in self.elements.items() if e.variable is variable)
        return [self.parameters.get(name, element.start) for name, element in own]

    def _type(self, variable: Any) -> str:
        enumeration = "Int64" if self.description.fmiVersion[0] == "3" else "Integer"
        return enumeration if variable.type == "Enumeration" else str(variable.type)
