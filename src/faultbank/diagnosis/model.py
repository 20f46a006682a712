"""A fitted model, and its folder."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from faultbank.core.errors import InputError
from faultbank.core.numerics import Array
from faultbank.diagnosis.feature_table import features_of
from faultbank.diagnosis.flavor_files import flavor_files
from faultbank.diagnosis.fleet import Fleet
from faultbank.diagnosis.fleet_stream import FleetStream
from faultbank.diagnosis.kept import KeptStretch
from faultbank.diagnosis.monitor import Monitor
from faultbank.diagnosis.monitoring import Monitoring
from faultbank.diagnosis.rates import RateTable
from faultbank.diagnosis.stream import Diagnoser, Stream
from faultbank.logs.formats.detect import PathLike
from faultbank.logs.log import Layout
from faultbank.logs.options import LogSchema
from faultbank.storage import mlflow_store, tree
from faultbank.storage.atomic import MANIFEST, recover, replacing_folder
from faultbank.storage.manifest import digest, manifest_bytes, read_checked, read_manifest
from faultbank.storage.schema import FORMAT, schema

_STRUCTURE, _ARRAYS = "model.json", "arrays.npz"
STUDY, REPORT, COMPARISON = "study.toml", "report.html", "comparison.csv"


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """Made by `faultbank.fit` or `faultbank.load`."""

    name: str
    layout: Layout
    monitor: Monitoring
    false_alarm_rate: float
    dataset_hash: str
    findings: Mapping[str, Any] = field(default_factory=dict)  # tables, each a list of records
    documents: Mapping[str, str] = field(default_factory=dict)  # files for people, by name
    kept: tuple[KeptStretch, ...] = ()  # of its logs, for an update
    fleet: Fleet | None = None  # with several assets; the monitor is then that of the typical one
    format: int = FORMAT  # a model stays in the format that it was made in
    rates: RateTable | None = None
    estimator: str = "mlp"  # the one that answers by default

    @property
    def faults(self) -> list[str]:
        """The names of the faults that it was taught."""
        return [fault.name for fault in self.monitor.faults]

    def diagnose(
        self,
        frame: pd.DataFrame,
        estimator: str | None = None,
        per_fault: bool = False,
        *,
        expected: bool = False,
    ) -> pd.DataFrame:
        """A verdict for each row, in the same order, from that row and the earlier ones."""
        return self.stream(estimator, per_fault, expected=expected).update(frame, whole=True)

    def stream(
        self,
        estimator: str | None = None,
        per_fault: bool = False,
        state: str | None = None,
        *,
        expected: bool = False,
    ) -> Stream:
        """A diagnosis that takes rows as they come; `state` resumes an earlier one."""
        diagnoser = Diagnoser(
            self.layout,
            self.monitor,
            self.log_schema,
            self._shared_checksum,
            self.format,
            self.fleet,
        )
        kind = Stream if self.fleet is None else FleetStream
        estimator = self.estimator if estimator is None else estimator
        return kind(diagnoser, estimator, per_fault, state, expected)

    def features(
        self, log: pd.DataFrame, kind: Literal["evidence", "residuals"] = "evidence"
    ) -> pd.DataFrame:
        """For each row, what the MLP reads or the bank's residuals."""
        if not isinstance(self.monitor, Monitor):
            raise InputError(f"The model '{self.name}' is of format 1. Fit a new one for features.")
        return features_of(self.stream(), self.monitor, self.layout, self.log_schema, log, kind)

    @cached_property
    def log_schema(self) -> LogSchema:
        """What the reader of a later log looks for."""
        return self.layout.log_schema(self.monitor.envelope.low, self.monitor.envelope.high)

    def table(self, name: str) -> pd.DataFrame:
        """What fitting found: "sensors", "comparison", "limits" and so on."""
        if name not in [*self.findings]:
            raise InputError(f"There is no table '{name}'. Choose {', '.join(self.findings)}.")
        return pd.DataFrame(self.findings[name])

    def save(self, path: PathLike) -> None:
        """Write the folder, or leave what was there if anything goes wrong."""
        structure, arrays = tree.pack(
            replace(self, findings=dict(self.findings), documents={}), self.format
        )
        texts = dict(self.documents) | flavor_files(self.fingerprint, self.estimator)
        files = {_STRUCTURE: structure, _ARRAYS: arrays} | {n: t.encode() for n, t in texts.items()}
        digests = {name: digest(content) for name, content in files.items()}
        files[MANIFEST] = manifest_bytes("model", digests, self.format, estimator=self.estimator)
        with replacing_folder(Path(path), "model") as folder:
            for name, content in files.items():
                (folder / name).write_bytes(content)

    @cached_property
    def fingerprint(self) -> str:
        """The same for two models only if they give the same verdicts."""
        more: list[Any] = [] if self.fleet is None else [self.fleet]
        if self.estimator != "mlp":
            more.append(self.estimator)
        return self._checksum([self._shared_checksum, *more]) if more else self._shared_checksum

    @cached_property
    def _shared_checksum(self) -> str:
        """It leaves out the assets' own numbers, so that a stream goes on when one is added."""
        return self._checksum([self.layout, self.monitor])

    def _checksum(self, parts: list[Any]) -> str:
        arrays: dict[str, Array] = {}
        structure = tree.to_tree(parts, arrays, schema(self.format))
        checksum = hashlib.sha256(json.dumps(structure).encode())
        for array in arrays.values():
            checksum.update(array.tobytes())
        return checksum.hexdigest()[:32]

    def __repr__(self) -> str:
        return f"<faultbank model '{self.name}': {len(self.faults)} faults>"

    def _repr_html_(self) -> str:
        from faultbank.reports.notebook import summary

        return summary(self)


def load(path: PathLike) -> Model:
    """Open a model folder, or an MLflow address: runs:/ID/model or models:/NAME@ALIAS."""
    if mlflow_store.is_address(path):
        with mlflow_store.downloaded(str(path)) as copy:
            return load(copy)
    recover(folder := Path(path))

    def read(name: str) -> bytes:
        return (folder / name).read_bytes()

    manifest = read_manifest(read, os.fspath(path), "model")
    text, archive = (read_checked(read, folder, manifest, n) for n in (_STRUCTURE, _ARRAYS))
    version = manifest["format"]
    try:
        model = tree.unpack(Model, text, archive, version, {Monitoring: _monitor_of(version)})
    except (KeyError, TypeError, ValueError, OSError) as error:
        raise InputError(f"The model {folder} is damaged: {error!r}. Make it again.") from error
    present = [name for name in (STUDY, REPORT, COMPARISON) if (folder / name).is_file()]
    documents = {name: read(name).decode(errors="replace") for name in present}
    return replace(
        model, documents=documents, format=version, estimator=manifest.get("estimator", "mlp")
    )


def _monitor_of(version: int) -> type[Monitoring]:
    if version > 1:
        return Monitor
    from faultbank.format1 import monitor

    return monitor.Monitor
