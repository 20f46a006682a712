"""MLflow: a parent run for each study, with a child for each estimator and trial."""

import contextlib
import io
import json
import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from faultbank.core.errors import InputError
from faultbank.core.passwords import redacted
from faultbank.datasets.dataset import Dataset
from faultbank.diagnosis.model import Model, load
from faultbank.estimators.mlp_settings import Trial
from faultbank.estimators.shared_network import SharedNetwork
from faultbank.logs.write import csv_text
from faultbank.storage.atomic import MANIFEST
from faultbank.storage.mlflow_store import Store, active_run, import_mlflow
from faultbank.workflows.stages import Outcome

_EXPERIMENT = "faultbank"
_LONGEST_PARAMETER, _LONGEST_DIGEST = 5000, 36
_PAGE = 500  # experiments; a database takes only so many in one query


@dataclass(frozen=True)
class Tracker:
    store: Store
    client: Any
    experiment: str
    caller: str | None  # the run that this one is part of
    began: int  # in milliseconds

    @classmethod
    def connect(cls) -> "Tracker":
        """Done before the work, so that a store that cannot be reached costs no training."""
        store, name = Store.find(), os.environ.get("MLFLOW_EXPERIMENT_NAME") or _EXPERIMENT
        caller, began = active_run() or os.environ.get("MLFLOW_RUN_ID"), _now()
        with (
            store.failing_as("The study cannot be tracked in", ", or pass --no-track"),
            store.opened() as client,
        ):
            chosen = os.environ.get("MLFLOW_EXPERIMENT_ID")  # as `mlflow.set_experiment` leaves it
            if chosen := client.get_run(caller).info.experiment_id if caller else chosen:
                found = client.get_experiment(chosen)
            elif (found := client.get_experiment_by_name(name)) is None:
                _made_once(client.create_experiment, name, store.artifacts)
                found = client.get_experiment_by_name(name)
        if found.lifecycle_stage == "deleted":
            raise InputError(
                f"The MLflow experiment '{found.name}' has been deleted. Restore it with `mlflow "
                f"experiments restore -x {found.experiment_id}`, name another in "
                "MLFLOW_EXPERIMENT_NAME, or pass --no-track."
            )
        return cls(store, client, found.experiment_id, caller, began)

    def record(self, outcome: Outcome | Model, updated: Model | None = None) -> str:
        """The study's run, whose artifact "model" is the model folder.

        It stands under the run of the model that was `updated`, if this store has one.
        """
        with self.store.failing_as("The model is fitted, but not tracked in"):
            origin = None if updated is None else self._run_of(updated)
            if isinstance(outcome, Model):
                return self._with_new_assets(outcome, origin)
            return self._recorded(outcome, updated, origin)

    def _with_new_assets(self, model: Model, origin: str | None) -> str:
        """Nothing was trained or scored."""
        identity = {"fingerprint": model.fingerprint, "dataset_hash": model.dataset_hash}
        with self._study_run(model.name, origin) as run, tempfile.TemporaryDirectory() as scratch:
            self._log(run, identity, {})
            model.save(Path(scratch, "model"))
            self.client.log_artifacts(run, scratch)
        return run

    def _recorded(self, outcome: Outcome, updated: Model | None, origin: str | None) -> str:
        model, fitted = outcome.model, outcome.assessment.training.fitted
        settings = outcome.assessment.training.study.as_plain() | {"fingerprint": model.fingerprint}
        if updated is not None:
            settings["updated"] = {"fingerprint": updated.fingerprint, "run": origin or "untracked"}
        shared = {"dataset_hash": model.dataset_hash, "false_alarm_rate": model.false_alarm_rate}
        figures = {row["estimator"]: row for row in model.findings["comparison"]}
        with (
            self._study_run(model.name, origin) as parent,
            tempfile.TemporaryDirectory() as scratch,
        ):
            self._log(parent, dict(_flattened(settings)) | shared, figures[model.estimator])
            self._log_dataset(parent, outcome.assessment.dataset)
            model.save(Path(scratch, "model"))
            Path(scratch, "plots").mkdir()
            for name, picture in outcome.documents.plots.items():
                Path(scratch, "plots", f"{name}.png").write_bytes(picture)
            self.client.log_artifacts(parent, scratch)
            for name, card in outcome.assessment.cards.items():
                with self._run(name, parent) as child:
                    curve = fitted.networks[fitted.chosen].curve if name == "mlp" else ()
                    self._log(child, shared | {"estimator": name}, figures[name], curve)
                    matrix = card.confusion_matrix(model.faults).reset_index(allow_duplicates=True)
                    self.client.log_text(child, csv_text(matrix), "confusion.csv")
            trials = zip(fitted.named.items(), model.findings.get("sweep", ()), strict=False)
            for (name, network), row in trials:
                with self._run(f"mlp-{name}", parent) as child:
                    own = {key: row[key] for key in (*Trial._fields, "chosen")}
                    scores = {key: value for key, value in row.items() if key not in own}
                    self._log(child, shared | own, scores, network.curve)
        return parent

    def _log_dataset(self, run: str, dataset: Dataset) -> None:
        """One that was made on the way is known by its hash alone."""
        entities, kept = import_mlflow().entities, dataset.place.has(MANIFEST)
        source = ("local" if dataset.place.is_local else "s3") if kept else "code"
        where: dict[str, Any] = {"uri": redacted(dataset.place.url)} if kept else {"tags": {}}
        hashed = dataset.manifest["content_hash"][:_LONGEST_DIGEST]
        described = entities.Dataset(dataset.study.name, hashed, source, json.dumps(where))
        context = entities.InputTag("mlflow.data.context", "training")
        self.client.log_inputs(run, [entities.DatasetInput(described, [context])])

    def record_pretraining(
        self, shared: SharedNetwork, figures: dict[str, float], file: Path
    ) -> str:
        with (
            self.store.failing_as("The network is saved, but not tracked in"),
            self._study_run("pretraining", None) as run,
        ):
            self._log(run, shared.origin, figures, shared.curve)
            self.client.log_artifact(run, str(file))
        return run

    def _run_of(self, model: Model) -> str | None:
        wanted, token = f"params.fingerprint = '{model.fingerprint}'", None
        while True:
            page = self.client.search_experiments(max_results=_PAGE, page_token=token)
            if runs := self.client.search_runs(
                [own.experiment_id for own in page], wanted, max_results=1
            ):
                return str(runs[0].info.run_id)
            if not (token := page.token):
                return None

    def holder(self, name: str, alias: str) -> Model | None:
        """The model that has the alias now."""
        with self.store.failing_as(f"The holder of '{alias}' cannot be found in"):
            try:
                aliases = self.client.get_registered_model(name).aliases
            except import_mlflow().MlflowException as error:
                if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                    raise
                return None
        return load(f"models:/{name}/{aliases[alias]}") if alias in aliases else None

    def promote(self, name: str, version: str, alias: str) -> None:
        with self.store.failing_as(f"The model is registered, but did not get '{alias}' in"):
            self.client.set_registered_model_alias(name, alias, version)

    def register(self, run: str, name: str) -> str:
        """The new version's number."""
        with self.store.failing_as(f"The model is saved, but not registered as '{name}' in"):
            _made_once(self.client.create_registered_model, name)
            source = f"{self.client.get_run(run).info.artifact_uri}/model"
            return str(self.client.create_model_version(name, source, run).version)

    def _study_run(self, name: str, origin: str | None) -> contextlib.AbstractContextManager[str]:
        began = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(self.began / 1000))
        return self._run(f"{name} {began}", self.caller or origin, _source_commit())

    @contextlib.contextmanager
    def _run(self, name: str, parent: str | None, commit: str = "") -> Iterator[str]:
        """It is written after the work, and dated from before it."""
        tags = {"mlflow.parentRunId": parent, "mlflow.source.git.commit": commit}
        given = {key: value for key, value in tags.items() if value}
        run, status = self.client.create_run(self.experiment, self.began, given, name), "FAILED"
        try:
            yield run.info.run_id
            status = "FINISHED"
        finally:
            with contextlib.redirect_stdout(io.StringIO()):  # against a server, MLflow prints links
                self.client.set_terminated(run.info.run_id, status)

    def _log(
        self, run: str, parameters: dict[str, Any], figures: dict[str, Any], curve: Any = ()
    ) -> None:
        """Keys are always faultbank's own words: a user's names could break MLflow's rules."""
        entities, now = import_mlflow().entities, _now()
        points = [
            (key, value, 0) for key, value in figures.items() if isinstance(value, int | float)
        ]
        for step, training, validation in np.array(curve):
            points += [("training_loss", training, step), ("validation_loss", validation, step)]
        self.client.log_batch(
            run,
            [entities.Metric(key, float(value), now, int(step)) for key, value, step in points],
            [
                entities.Param(key, str(value)[:_LONGEST_PARAMETER])
                for key, value in parameters.items()
            ],
        )


def _now() -> int:
    return int(time.time() * 1000)


def _source_commit() -> str:
    """Of the project in the current folder, if it is in git."""
    try:
        found = subprocess.run(["git", "rev-parse", "HEAD"], capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return ""
    return found.stdout.decode().strip()


def _flattened(settings: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for section, content in settings.items():
        if isinstance(content, dict):
            yield from ((f"{section}.{key}", value) for key, value in content.items())
        else:
            yield section, content


def _made_once(create: Callable[..., object], *arguments: object) -> None:
    """It may exist already, or be made by another command at this moment."""
    try:
        create(*arguments)
    except import_mlflow().MlflowException as error:
        if error.error_code != "RESOURCE_ALREADY_EXISTS":
            raise
