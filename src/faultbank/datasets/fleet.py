"""From the recordings of many like assets to their fleet, and to those of its typical asset."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from faultbank.core.errors import InputError, collected_warnings, warn
from faultbank.core.numerics import Array
from faultbank.core.stacks import stacked
from faultbank.datasets.cutting import cut
from faultbank.datasets.recordings import Recordings
from faultbank.datasets.references import Reference, records
from faultbank.diagnosis.assets import GAIN, OFFSET, Assets, Rows
from faultbank.diagnosis.fleet import Fleet
from faultbank.diagnosis.peers import PeerSettings
from faultbank.faults.catalogue import Labels
from faultbank.identify.ensemble import filtered, fresh_filters
from faultbank.logs.log import Log
from faultbank.residuals.bank_settings import BankSettings
from faultbank.residuals.fit_signal_bank import fit_signal_banks
from faultbank.residuals.scaling import Scaling
from faultbank.residuals.signal_bank import SignalBank
from faultbank.validation.readings import ReadingLimits

_MOST_ROWS = 80_000  # more no longer improve the shared model
_PENALTY = 1e-3  # per row, of the first regression
_HELPS = 0.8  # without dates, the peers must cut some output's squared error to this share


def with_fleet(found: Recordings, settings: BankSettings) -> Recordings:
    order = sorted(
        (k for k in range(found.healthy) if len(found.logs[k])), key=found.assets.__getitem__
    )
    distinct, members = np.unique([found.assets[k] for k in order], return_inverse=True)
    names, logs = tuple(distinct.tolist()), [found.logs[k] for k in order]
    if len(names) < 2:
        raise InputError(
            f"The healthy logs hold one asset, {names[0]}. Give more, or leave --asset out."
        )
    inputs = len(found.layout.inputs)
    predictor = _shared_model(_roughly_alike(names, members, logs, inputs), found, settings)
    fleet = _fitted(predictor, names, members, logs, found)

    kept = [k for k, log in enumerate(found.logs) if len(log)]
    typical = fleet.typical_logs(
        [found.assets[k] for k in kept],
        [found.logs[k] for k in kept],
        np.array(kept) < found.healthy,
    )
    logs, labels = [*found.logs], [*found.labels]
    for index, (log, rows) in zip(kept, typical, strict=True):
        logs[index], labels[index] = log, labels[index][rows]
    return replace(found, logs=logs, labels=labels, fleet=fleet)


def _roughly_alike(
    names: tuple[str, ...], members: Array, logs: Sequence[Log], inputs: int
) -> list[Log]:
    """Without the offsets and gains that a plain regression finds.

    It is fitted within the assets, so that how they differ is not put down to their inputs.
    """
    values = np.vstack([log.values[:, 0] for log in logs])
    scaling, owners = Scaling.linear(values), np.repeat(members, [*map(len, logs)])
    y = scaling(values)[:, inputs:]
    X = np.vstack(
        [filtered(scaling(log.values[:, 0])[:, :inputs], fresh_filters(inputs)) for log in logs]
    )
    X = np.hstack([X, X[:, :inputs] ** 2])
    rows = Rows(owners, 0 * y, y, np.zeros(len(y), int))

    def within(columns: Array) -> Array:
        means = rows.sums(columns) / np.maximum(rows.sums(1 + 0 * columns), 1)
        return np.nan_to_num(columns - means[owners])

    centred, typical = within(X), np.sqrt((within(y) ** 2).mean(axis=0)) + 1e-12
    gram = centred.T @ centred + _PENALTY * len(X) * np.eye(X.shape[1])
    expected = (X - X.mean(axis=0)) @ np.linalg.solve(gram, centred.T @ within(y))
    standard = rows._replace(expected=expected / typical, read=y / typical)
    own = Assets.fit(names, standard).mean[owners]
    added = own[..., OFFSET] * typical + (own[..., GAIN] - 1) * expected
    values[:, inputs:] = scaling.restored(y - added)
    parts = np.split(values[:, None], np.cumsum([*map(len, logs)])[:-1])
    return [Log(log.time, part) for log, part in zip(logs, parts, strict=True)]


def _shared_model(logs: list[Log], found: Recordings, settings: BankSettings) -> SignalBank:
    signals, inputs = found.layout.signals, len(found.layout.inputs)
    runs = cut(logs, [Labels.of([], len(log), 1, 1.0) for log in logs], of_fleet=True)
    stride = 1 + sum(map(len, logs)) // _MOST_ROWS
    chosen = np.sort(np.random.default_rng(0).permutation(len(runs))[::stride])
    references = [Reference(runs[k].held_out_fold, runs[k].log, 0) for k in chosen]
    *folds, test = records(references, found.sampling, inputs)
    if len(used := [fold for fold in folds if fold]) < 2:
        raise InputError(
            "The assets' healthy logs are too short to identify a model. Give longer ones."
        )
    values = [[log.values[:, 0] for log in fold] for fold in (*used, test)]
    free_run = settings.model_copy(update={"residuals": ("free_run",)})
    with collected_warnings():  # the bank's own fit says the same
        return fit_signal_banks(values, signals, inputs, free_run).banks[-1]


def _fitted(
    predictor: SignalBank,
    names: tuple[str, ...],
    members: Array,
    logs: list[Log],
    found: Recordings,
) -> Fleet:
    """First without the peers, whose errors mean nothing until their offsets are known."""
    layout, whole = found.layout, stacked([Log(log.time, log.values) for log in logs])
    outputs, inputs = len(layout.outputs), len(layout.inputs)
    owners = np.repeat(members, [*map(len, logs)])
    read = predictor.scaling(whole.values[:, 0])[:, inputs:]
    alone = Fleet(
        predictor,
        found.sampling,
        Assets.fit(names, Rows(owners, 0 * read, read, 0 * owners)),
        len(names),
        None,
        np.zeros(outputs),
        np.zeros(outputs),
        np.nanmin(whole.values, axis=(0, 1)),
        np.nanmax(whole.values, axis=(0, 1)),
        ReadingLimits.fit([log.values for log in logs], inputs, True),
    )

    def refitted(fleet: Fleet) -> Fleet:
        log, expected = fleet.expect_whole(members, logs)
        rows = fleet.rows(log.of(owners), expected)
        return replace(
            fleet,
            assets=Assets.fit(names, rows, expected.shared),
            variance=rows.expected.var(axis=0),
        )

    alone = refitted(alone)
    if layout.time is None or len(names) < PeerSettings().quorum:
        return alone
    helped = refitted(replace(alone, peers=PeerSettings()))
    helps = (helped.assets.errors.variance[0] < _HELPS * alone.assets.errors.variance[0]).any()
    if helps and not layout.conventions.home:
        warn("The assets move together at equal times, so each is judged beside its peers.")
    return helped if helps or layout.conventions.home else alone
