"""The runs of an update: the stretches that a model has kept, and those of new logs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from faultbank.core.errors import InputError, listing, warn
from faultbank.datasets.cleaning import FEWEST_ROWS, rows_needed
from faultbank.datasets.cutting import cut
from faultbank.datasets.labelling import FEWEST_FAULTY_ROWS, Marks, labels_of, recorded_faults
from faultbank.datasets.log_source import LogSource
from faultbank.datasets.recordings import Recordings
from faultbank.datasets.run import FOLDS, SPLIT_CYCLE, TEST, TRAIN, Run
from faultbank.diagnosis.kept import KeptStretch
from faultbank.diagnosis.model import Model
from faultbank.diagnosis.monitor import Monitor
from faultbank.faults.catalogue import HEALTHY
from faultbank.logs.cells import key_of
from faultbank.logs.log import Layout, Log
from faultbank.residuals.physics_bank import PhysicsBank
from faultbank.studies.study import FaultSettings, Study


class Part(NamedTuple):
    """Rows of one log, and what each of their cells is."""

    log: Log
    marks: Marks
    source: int = -1
    split: str = ""  # once it has been dealt to one
    asset: str = ""

    @classmethod
    def kept(cls, stretch: KeptStretch, model: Model) -> "Part":
        names = stretch.names(model.faults, HEALTHY)
        sized = stretch.fault >= 0 and model.monitor.faults[stretch.fault].sized
        sizes = stretch.size if sized else np.full(names.shape, np.nan)
        return cls(stretch.log, Marks(names, sizes), stretch.source, stretch.split)

    def since(self, time: float) -> "Part":
        rows = slice(int(np.searchsorted(self.log.time, time)), None)
        return self._replace(log=self.log[rows], marks=self.marks.rows(rows))


def merged_source(
    model: Model, study: Study, old: Sequence[Part], new: Sequence[Part]
) -> LogSource:
    """New parts get the sources from `first_new_source` on. Sizes keep their units."""
    monitor = model.monitor
    assert isinstance(monitor, Monitor)
    old, new = _without_remnants(model, old, new)
    faults = recorded_faults([part.marks for part in (*old, *new)])
    runs = [
        Run(0, part.split, 0, "logged", part.source, part.log, labels_of(part.marks, faults))
        for part in old
    ]
    injected = sum(not fault.is_recorded for fault in monitor.faults)
    labels = [labels_of(part.marks, faults) for part in new]
    dealt = cut([part.log for part in new], labels, injected, model.fleet is not None)
    dealt = [replace(run, source=run.source + first_new_source(model)) for run in dealt]
    stretches = [
        run
        for label in range(-1, len(faults))
        for run in _joined(*([run for run in own if run.label == label] for own in (runs, dealt)))
    ]
    healthy = [run.log.values for run in stretches if run.is_healthy]
    if (rows := sum(map(len, healthy))) < (needed := rows_needed(model.layout)):
        raise InputError(
            f"The update would know {rows} healthy rows, and {needed} are needed. Give longer "
            "healthy logs, or forget less."
        )
    if not study.faults and not monitor.faults[-1].is_recorded:  # the default goes on being taught
        study = study.model_copy(update={"faults": (FaultSettings(),)})
    if study.dataset.runs and 2 * len(stretches) > study.dataset.runs:
        more = study.dataset.model_copy(update={"runs": 2 * len(stretches)})
        study = study.model_copy(update={"dataset": more})

    roles = _chosen(model, study), _auxiliary(model)
    found = Recordings(model.layout, monitor.sampling, [], [], faults, *roles, fleet=model.fleet)
    numbered = [replace(run, number=number) for number, run in enumerate(stretches)]
    centre = np.nanmean(np.concatenate(healthy), axis=(0, 1))
    return LogSource(study, found, numbered, centre, monitor.evidence.view.scale)


def first_new_source(model: Model) -> int:
    return 1 + max((stretch.source for stretch in model.kept), default=-1)


def _without_remnants(
    model: Model, old: Sequence[Part], new: Sequence[Part]
) -> tuple[list[Part], list[Part]]:
    """A fault of which forgetting has left too few rows is no longer taught."""
    parts = [part for part in (*old, *new) if len(part.log)]
    lost = [
        fault.name
        for fault in model.monitor.faults
        if fault.is_recorded
        and sum(np.count_nonzero(p.marks.names == fault.name) for p in parts) < FEWEST_FAULTY_ROWS
    ]
    if lost:
        warn(
            f"{listing(lost)} was recorded on the plant as it used to be, and is forgotten with "
            "that. To keep it, give its logs with --labelled in a second update."
        )
    parts = [part for part in parts if not np.isin(part.marks.names, lost).any()]
    return [part for part in parts if part.split], [part for part in parts if not part.split]


def _joined(old: list[Run], new: list[Run]) -> list[Run]:
    """The stretches of one label, with contiguous folds of about as many rows each."""
    if old and sum(len(run.log) for run in new) < FEWEST_ROWS:  # too few to hold any out
        new = [replace(run, split=TRAIN) for run in new]
    runs = sorted([*old, *new], key=lambda run: (run.source, run.log.time[0]))
    if {run.split for run in runs} != set(SPLIT_CYCLE):  # forgetting has emptied a split
        again = cut([run.log for run in runs], [run.labels for run in runs])
        return [replace(run, source=runs[run.source].source) for run in again]
    rows = np.array([len(run.log) * (run.split != TEST) for run in runs])
    folds = np.minimum(FOLDS * (np.cumsum(rows) - rows / 2) // rows.sum(), FOLDS - 1)
    return [replace(run, fold=int(fold)) for run, fold in zip(runs, folds, strict=True)]


def _auxiliary(model: Model) -> tuple[str, ...]:
    bank, inputs = getattr(model.monitor, "bank", None), model.layout.inputs
    return inputs[bank.identified.inputs :] if isinstance(bank, PhysicsBank) else ()


def _chosen(model: Model, study: Study) -> Layout:
    """The roles as the study gave them, with the signals that the first fit left out."""
    assert study.logs is not None
    layout = model.layout
    spelt = {key_of(name): name for name in (*layout.signals, *layout.constants)}

    def known(names: Sequence[str]) -> tuple[str, ...]:
        return tuple(spelt.get(key_of(name), name) for name in names)

    inputs = known(study.logs.inputs)
    outputs = known(study.logs.outputs) or layout.outputs
    named = known([signal for fault in study.faults for signal in fault.signals])
    left_out = [name for name in named if name not in (*inputs, *outputs, *layout.signals)]
    return Layout(inputs, (*outputs, *left_out))
