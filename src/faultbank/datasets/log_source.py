"""Runs from logs: each stretch as it was recorded, then copies of healthy ones with faults."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from faultbank.core.errors import InputError, alike_warnings_merged, listing, warn
from faultbank.core.numerics import Array
from faultbank.datasets import taught_faults
from faultbank.datasets.calendar import with_calendar
from faultbank.datasets.cutting import SHORTEST_STRETCH, cut
from faultbank.datasets.fleet import with_fleet
from faultbank.datasets.labelling import named
from faultbank.datasets.physics import Physics
from faultbank.datasets.recordings import Recordings, each_asset, read_recordings
from faultbank.datasets.run import SPLIT_CYCLE, TEST, Run, Subject, random_stream
from faultbank.datasets.schedule import Schedule, shares_network, with_faults
from faultbank.identify.drivers import likely_inputs
from faultbank.logs.cells import Cells
from faultbank.logs.log import Log
from faultbank.logs.maintenance import MaintenanceLog
from faultbank.logs.options import LogSchema, ReadOptions
from faultbank.logs.read import read_logs
from faultbank.logs.thinning import read_thinned, thinned
from faultbank.studies.study import FaultSettings, Study, file_and_name

_DRIFT = 0.5  # of LOW, by which a sound sensor may be off
_SHORTEST_RUN = 20  # rows; a fault needs room to begin and to be seen


class LogSource:
    def __init__(
        self, study: Study, found: Recordings, stretches: list[Run], centre: Array, scale: Array
    ) -> None:
        """`centre` and `scale` are those of each signal in health; sizes refer to the scale."""
        self.study, self.stretches = study, stretches
        if len({run.label for run in stretches}) <= len(found.faults):
            raise InputError(
                f"Each label must last {SHORTEST_STRETCH} rows in succession somewhere."
            )
        references = [run for run in self.stretches if run.is_healthy]
        lengths = np.array([len(run.log) for run in references])
        rows = int(np.median(np.repeat(lengths, lengths)))
        if rows < _SHORTEST_RUN:
            raise InputError(f"The healthy logs are too short: {rows} rows each. Give longer ones.")
        self.hosts = {}
        for split in set(SPLIT_CYCLE):
            own = [run for run in references if run.split == split]
            longest = max(len(run.log) for run in own)
            self.hosts[split] = [run for run in own if 2 * len(run.log) >= min(rows, longest)]

        asked = [s for setting in _asked(study, found) if (s := _without(setting, found.dropped))]
        faults = found.faults + taught_faults.catalogue(
            asked, found.layout, scale, healthy_values=study.healthy_values
        )
        taught_faults.check_names(faults)
        share = _DRIFT if study.dataset.drift is None else study.dataset.drift
        drift = taught_faults.tolerated_drift(faults, scale, share)
        physics = _physics(study, found, [run.log for run in references if run.split != TEST])
        self.subject = Subject(
            found.layout, found.sampling, tuple(faults), rows, centre, scale, *drift, physics
        )
        if found.fleet is not None:
            fleet = found.fleet.tolerating(self.subject.tolerated_drift)
            self.subject = replace(self.subject, fleet=fleet)
        trains = not shares_network(study, self.subject)
        self.schedule = Schedule(self.subject, study.dataset, trains)
        self.runs = len(self.stretches) + self.schedule.default_runs(logged=True)
        if study.dataset.runs and self.schedule.taught:
            self.runs = study.dataset.runs
            if self.runs <= len(self.stretches):
                raise InputError(
                    f"The logs alone make {len(self.stretches)} runs, which leaves none of "
                    f"{self.runs} for faults. Raise --runs."
                )

    @classmethod
    def read(
        cls,
        study: Study,
        healthy: Sequence[Cells] = (),
        labelled: Sequence[Cells] = (),
        entries: MaintenanceLog | None = None,
    ) -> "LogSource":
        """Tables that are given stand in for the files that the study lists."""
        logs = study.logs
        assert logs is not None
        if logs.every or logs.labels or entries:  # these speak of every row
            healthy = healthy or read_logs(logs.healthy, logs.format, logs.log_schema)
        elif healthy:
            healthy = thinned(iter(healthy), logs.log_schema) or healthy
        else:
            healthy = read_thinned(logs.healthy, logs.format, logs.log_schema)
        labelled = labelled or read_labelled(logs.labelled, logs.format, logs.log_schema)
        if entries is None and logs.labels:
            entries = MaintenanceLog.read(logs.labels, logs.format)
        if entries is not None and logs.asset and entries.table.find(logs.asset):
            entries = replace(entries, asset=logs.asset)
        healthy, labelled = (each_asset(own, logs.log_schema) for own in (healthy, labelled))
        with alike_warnings_merged([own.source for own in (*healthy, *labelled) if own.asset]):
            found = read_recordings(logs, healthy, labelled, entries, study.equations)
        if not (found.layout.inputs or found.layout.positions):
            _warn_of_no_inputs(found)
        if logs.calendar and study.equations is None:
            found = with_calendar(found, cut(found.logs, found.labels))
        if found.layout.asset is not None:
            found = with_fleet(found, study.bank)
        # A size in standard deviations is the user's unit, so it refers to the logs as given.
        centre, scale = _centre_and_scale(found.logs[: found.healthy])
        of_sensors = [own for own in _asked(study, found) if not own.parameter]
        injected = sum(len(own.signals or found.layout.outputs) for own in of_sensors)
        stretches = cut(found.logs, found.labels, injected, found.fleet is not None)
        return cls(study, found, stretches, centre, scale)

    def run(self, number: int) -> Run:
        """Runs 2k and 2k + 1 differ only in the sign of a sensor's fault.

        The plant's own noise then cancels from the fault's signature, however short the log.
        """
        if number < len(self.stretches):
            return self.stretches[number]
        turn = number // 2 - len(self.stretches) // 2
        rng, split = random_stream(self.study.data_seed, 1, turn), self.schedule.split(turn)
        host = self.hosts[split][rng.integers(len(self.hosts[split]))]
        episodes = self.schedule.episodes(turn, len(host.log), rng, healthy=split != TEST)
        if number % 2 and any(not self.subject.faults[e.fault].is_sensor for e in episodes):
            # Its effect depends on the stretch, so another stretch teaches more than its mirror.
            rng = random_stream(self.study.data_seed, 7, turn)
            host = self.hosts[split][rng.integers(len(self.hosts[split]))]
            episodes = self.schedule.episodes(turn, len(host.log), rng, healthy=split != TEST)
        elif number % 2:
            episodes = self.schedule.mirrored(episodes)
        log, labels = with_faults(host.log, self.subject, episodes, rng)
        return replace(host, number=number, origin="injected", log=log, labels=labels)


def _asked(study: Study, found: Recordings) -> Sequence[FaultSettings]:
    """By default a bias on each output, unless faults were recorded."""
    return study.faults or ([] if found.faults else [FaultSettings()])


def _warn_of_no_inputs(found: Recordings) -> None:
    likely = likely_inputs(found.layout.signals, max(found.logs, key=len).values[:, 0])
    hint = f" These look like inputs: {listing(likely)}." if likely else ""
    warn(
        "There are no --inputs, so each signal is judged only by the others and by its own range. "
        f"A fault that moves them as a change of load would, such as an outage, goes unseen.{hint}"
    )


def _physics(study: Study, found: Recordings, healthy: Sequence[Log]) -> Physics | None:
    if study.equations is None:
        return None
    stated = study.equations.stated(found.chosen.inputs, found.chosen.outputs, offsets=True)
    return Physics.fit(study, stated, found.layout, found.sampling, healthy, found.auxiliary)


def read_labelled(texts: Sequence[str], options: ReadOptions, log_schema: LogSchema) -> list[Cells]:
    """Each text is FILE or FILE=NAME."""
    return [
        table if name is None else named(table, name)
        for path, name in map(file_and_name, texts)
        for table in read_logs([path], options, log_schema)
    ]


def _centre_and_scale(logs: Sequence[Log]) -> tuple[Array, Array]:
    values = np.concatenate([log.values for log in logs])
    centre = np.nanmean(values, axis=(0, 1))
    scale = np.sqrt(np.nanmean(np.nanvar(values, axis=0), axis=0))
    scale = np.where(scale > 0, scale, np.nanstd(values, axis=(0, 1)))
    constant = scale <= 1e-13 * np.abs(centre)  # as only a signal that equations read can be
    scale[constant] = np.maximum(np.abs(centre[constant]), 1.0)
    return centre, scale


def _without(setting: FaultSettings, dropped: Sequence[str]) -> FaultSettings | None:
    signals = tuple(signal for signal in setting.signals if signal not in dropped)
    if setting.signals and not signals:
        return None
    return setting.model_copy(update={"signals": signals})
