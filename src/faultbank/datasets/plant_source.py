"""Runs from a simulator."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from faultbank.core.errors import InputError
from faultbank.datasets import taught_faults
from faultbank.datasets.physics import Physics
from faultbank.datasets.run import FOLDS, Run, Subject, random_stream
from faultbank.datasets.schedule import Schedule, with_faults
from faultbank.faults.catalogue import Episode, Labels
from faultbank.logs.log import Layout, Log
from faultbank.logs.options import Conventions
from faultbank.logs.sampling import GAP_STEPS, Sampling
from faultbank.plants.custom import CustomPlant
from faultbank.plants.fmu import FmuPlant, FmuSettings
from faultbank.plants.plant import Plant, Scenario
from faultbank.plants.turbine import Turbine
from faultbank.studies.study import FaultSettings, Study

_PILOT_RUNS = 8  # healthy ones, which give each signal's mean and deviation
_PILOT, _RUN = 0, 1  # as in `random_stream`


class PlantSource:
    def __init__(self, study: Study) -> None:
        self.study = study
        plant = self.plant
        grid = tuple(map(float, getattr(plant, "positions", ())))
        names = tuple(plant.inputs), tuple(plant.outputs)
        units = {"time": "s"} if isinstance(plant, Turbine | FmuPlant) else {}
        self.layout = layout = Layout(
            *names, "time", "position" if grid else None, grid, conventions=Conventions(units=units)
        )
        if len({*layout.signals, "time", "position"}) < len(layout.signals) + 2:
            raise InputError("plant: each signal needs a name of its own, not time or position.")
        rng = random_stream(study.data_seed, _PILOT)
        healthy = Scenario(plant.rows, rng, positions=layout.width)
        pilots = [self._log(healthy) for _ in range(_PILOT_RUNS)]
        pilot = np.concatenate([log.values for log in pilots])
        centre = pilot.mean(axis=(0, 1))
        scale = np.sqrt(pilot.var(axis=0).mean(axis=0))
        scale = np.where(scale > 1e-12 * np.abs(centre), scale, np.maximum(np.abs(centre), 1.0))
        carriers = getattr(plant, "carriers", None)
        asked = study.faults or [FaultSettings()]
        values = study.healthy_values
        if isinstance(plant, FmuPlant):
            values |= plant.healthy_values
        faults = taught_faults.catalogue(asked, layout, scale, plant.faults, carriers, values)
        taught_faults.check_names(faults)
        drift = taught_faults.tolerated_drift(faults, scale, study.dataset.drift or 0.0)
        sampling = Sampling(plant.step, GAP_STEPS * plant.step)
        physics = None
        if study.equations is not None:
            stated = study.equations.stated(*names, offsets=study.plant is not None)
            physics = Physics.fit(study, stated, layout, sampling, pilots)
        self.subject = Subject(
            layout, sampling, tuple(faults), plant.rows, centre, scale, *drift, physics
        )
        self.schedule = Schedule(self.subject, study.dataset)
        self.runs = study.dataset.runs or self.schedule.default_runs(logged=False)

    @cached_property
    def plant(self) -> Plant:
        study, settings = self.study, self.study.plant
        if settings is None:
            assert study.equations is not None
            return study.equations.plant(study.targets)
        if isinstance(settings, FmuSettings):
            own = {f: name for f, name in study.parameter_faults.items() if f not in study.targets}
            return FmuPlant(settings, own)
        return settings.build() if isinstance(settings, CustomPlant) else settings

    def __getstate__(self) -> dict[str, Any]:
        """A worker builds the plant anew: a user's class need not pickle."""
        return {key: value for key, value in vars(self).items() if key != "plant"}

    def run(self, number: int) -> Run:
        rng = random_stream(self.study.data_seed, _RUN, number)
        episodes = self.schedule.episodes(number, self.subject.rows, rng)
        fold = number if number < FOLDS else int(rng.integers(FOLDS))
        split = self.schedule.split(number)
        return Run(number, split, fold, "simulated", -1, *self.simulate(episodes, rng))

    def simulate(
        self, episodes: Sequence[Episode], rng: np.random.Generator, rows: int | None = None
    ) -> tuple[Log, Labels]:
        subject, layout, rows = self.subject, self.layout, rows or self.subject.rows
        log = self._log(Scenario(rows, rng, subject.faults, episodes, layout.signals, layout.width))
        return with_faults(log, subject, episodes, rng)

    def _log(self, scenario: Scenario) -> Log:
        values = np.array(self.plant.simulate(scenario), dtype=float)
        shape = scenario.rows, self.layout.width, len(self.layout.signals)
        expected = shape if self.layout.positions else shape[::2]
        if values.shape != expected:
            raise InputError(
                f"The plant's simulate() returned shape {values.shape}, and {expected} is needed: "
                "a row per sample, with the inputs and then the outputs last."
            )
        if not np.isfinite(values).all():
            raise InputError(
                "The plant's simulation gave a value that is not finite. It may be unstable, "
                "or a fault may be too large for it."
            )
        time = np.round(np.arange(scenario.rows) * self.plant.step, 12).astype(float)
        return Log(time, values.reshape(shape))
