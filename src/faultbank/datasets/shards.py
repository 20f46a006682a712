"""Runs and their residuals as Parquet files."""

import hashlib
import io
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from faultbank.core.numerics import Array
from faultbank.datasets.run import Run, Subject
from faultbank.diagnosis.table import joined_names
from faultbank.faults.catalogue import HEALTHY, SLOTS, Labels
from faultbank.logs.log import Log
from faultbank.logs.sampling import between

_PER_RUN = {
    "run": "number",
    "split": "split",
    "fold": "fold",
    "origin": "origin",
    "source": "source",
}
_SLOT_COLUMNS = ("size", "slope"), ("second_size", "second_slope")
_RESERVED = {*_PER_RUN, "time", "position", "fault", *itertools.chain(*_SLOT_COLUMNS)}


def _signal_column(name: str) -> str:
    return f"{name} (signal)" if name in _RESERVED else name


def encode_runs(runs: Sequence[Run], subject: Subject) -> bytes:
    cells = [run.log.values[:, :, 0].size for run in runs]
    which = np.repeat(np.arange(len(runs)), cells)
    columns = {
        column: pa.array([getattr(run, attribute) for run in runs]).take(which)
        for column, attribute in _PER_RUN.items()
    } | _places(runs, subject)
    values = _stacked([run.log.values for run in runs])
    columns |= dict(zip(map(_signal_column, subject.layout.signals), values.T, strict=True))
    fault, size, slope = (
        _stacked([getattr(run.labels, label) for run in runs])
        for label in ("fault", "size", "slope")
    )
    columns["fault"] = joined_names(fault, [known.name for known in subject.faults], HEALTHY)
    sized = np.array([*(known.sized for known in subject.faults), True])[fault]
    for slot, names in enumerate(_SLOT_COLUMNS):
        for name, label in zip(names, (size, slope), strict=True):
            columns[name] = np.where(sized[:, slot], label[:, slot], np.nan)
    return _parquet(columns, {"content": checksum_of(runs)})


def checksum_of(runs: Sequence[Run]) -> str:
    width = runs[0].log.values.shape[1]
    arrays = (
        [np.array([[run.number, run.fold, len(run.split)] for run in runs])],
        (np.repeat(run.log.time, width) for run in runs),
        (run.log.values for run in runs),
        *([getattr(run.labels, label) for run in runs] for label in ("fault", "size", "slope")),
    )
    checksum = hashlib.sha256()
    for array in itertools.chain(*arrays):
        checksum.update(np.ascontiguousarray(array, "<f8").data)
    return checksum.hexdigest()


def content_hash(shard: bytes) -> str:
    """Of the values, so that it does not depend on the Parquet writer."""
    return str(pq.read_schema(pa.BufferReader(shard)).metadata[b"content"].decode())


def decode_runs(shard: bytes, subject: Subject) -> list[Run]:
    table, width = _table(shard), subject.layout.width

    def grid(names: Sequence[str]) -> Array:
        return _matrix(table, names).reshape(-1, width, len(names))

    values = grid([_signal_column(name) for name in subject.layout.signals])
    named = table["fault"].combine_chunks().dictionary_encode()
    slots = np.array([_slots(text, subject) for text in named.dictionary.to_pylist()])
    fault = slots[named.indices.to_numpy()].reshape(-1, width, SLOTS)
    size, slope = (grid(names) for names in zip(*_SLOT_COLUMNS, strict=True))
    labels = Labels(fault, np.nan_to_num(size, nan=1.0), np.nan_to_num(slope))
    log = Log(table["time"].to_numpy()[::width].copy(), values)
    runs = []
    for rows in _run_rows(table, width):
        facts = {a: table[column][rows.start * width].as_py() for column, a in _PER_RUN.items()}
        runs.append(Run(**facts, log=log[rows], labels=labels[rows]))
    return runs


def encode_features(
    runs: Sequence[Run], residuals: Sequence[Array], names: Sequence[str], subject: Subject
) -> bytes:
    numbers = np.repeat([run.number for run in runs], [r[:, :, 0].size for r in residuals])
    columns = {"run": numbers} | _places(runs, subject)
    return _parquet(columns | dict(zip(names, _stacked(residuals).T, strict=True)), {})


def decode_features(shard: bytes, subject: Subject) -> list[Array]:
    table, width = _table(shard), subject.layout.width
    names = [name for name in table.column_names if name not in _RESERVED]
    residuals = _matrix(table, names).reshape(-1, width, len(names))
    return [residuals[rows] for rows in _run_rows(table, width)]


def _places(runs: Sequence[Run], subject: Subject) -> dict[str, Any]:
    time = np.concatenate([run.log.time for run in runs])
    places = {"time": np.repeat(time, subject.layout.width)}
    if subject.layout.positions:
        places["position"] = np.tile(subject.layout.positions, len(time))
    return places


def _slots(text: str, subject: Subject) -> tuple[int, int]:
    """A name may itself hold a plus sign, so every cut is tried."""
    index = {fault.name: at for at, fault in enumerate(subject.faults)} | {HEALTHY: -1}
    if text in index:
        return index[text], -1
    cuts = ((text[:at], text[at + 1 :]) for at, letter in enumerate(text) if letter == "+")
    return next((index[a], index[b]) for a, b in cuts if a in index and b in index)


def _stacked(arrays: Sequence[Array]) -> Array:
    return np.concatenate([array.reshape(-1, array.shape[2]) for array in arrays])


def _matrix(table: pa.Table, names: Sequence[str]) -> Array:
    return np.ascontiguousarray(np.array([table[name].to_numpy() for name in names], dtype=float).T)


def _run_rows(table: pa.Table, width: int) -> list[slice]:
    numbers = table["run"].to_numpy()[::width]
    return between(np.diff(numbers, prepend=0) != 0)


def _table(shard: bytes) -> pa.Table:
    return pq.ParquetFile(pa.BufferReader(shard)).read(use_threads=False)


def _parquet(columns: dict[str, Any], metadata: dict[str, str]) -> bytes:
    file = io.BytesIO()
    repetitive = [name for name in columns if name in (*_PER_RUN, "fault", "position")]
    # Noisy readings do not shrink, and trying takes longer than writing them.
    compression = {name: "snappy" if name in _RESERVED else "none" for name in columns}
    pq.write_table(
        pa.table(columns, metadata=metadata),
        file,
        use_dictionary=repetitive,
        compression=compression,
        write_statistics=False,
    )
    return file.getvalue()
