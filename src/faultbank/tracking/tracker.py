"""MLflow: a parent run for each study, with a child for each estimator and architecture."""

import contextlib
import io
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from faultbank.core.errors import InputError
from faultbank.diagnosis.model import Model
from faultbank.estimators.shared_network import SharedNetwork
from faultbank.logs.write import csv_text
from faultbank.storage.mlflow_store import Store, import_mlflow
from faultbank.workflows.stages import Outcome

_EXPERIMENT = "faultbank"
_LONGEST_PARAMETER = 5000


@dataclass(frozen=True)
class Tracker:
    store: Store
    client: Any
    experiment: str

    @classmethod
    def connect(cls) -> "Tracker":
        """Done before the work, so that a store that cannot be reached costs no training."""
        store, name = Store.find(), os.environ.get("MLFLOW_EXPERIMENT_NAME") or _EXPERIMENT
        with (
            store.failing_as("The study cannot be tracked in", ", or pass --no-track"),
            store.opened() as client,
        ):
            if (found := client.get_experiment_by_name(name)) is None:
                _made_once(client.create_experiment, name, store.artifacts)
                found = client.get_experiment_by_name(name)
        if found.lifecycle_stage == "deleted":
            raise InputError(
                f"The MLflow experiment '{name}' has been deleted. Restore it with `mlflow "
                f"experiments restore -x {found.experiment_id}`, name another in "
                "MLFLOW_EXPERIMENT_NAME, or pass --no-track."
            )
        return cls(store, client, found.experiment_id)

    def record(self, outcome: Outcome | Model, updated: Model | None = None) -> str:
        """The study's run, whose artifact "model" is the model folder.

        It stands under the run of the model that was `updated`, if this store has one.
        """
        with self.store.failing_as("The model is fitted, but not tracked in"):
            if isinstance(outcome, Model):
                return self._with_new_assets(outcome, updated)
            return self._recorded(outcome, updated)

    def _with_new_assets(self, model: Model, updated: Model | None) -> str:
        """Nothing was trained or scored."""
        origin = None if updated is None else self._run_of(updated)
        with self._run(model.name, origin) as run, tempfile.TemporaryDirectory() as scratch:
            self._log(
                run, {"fingerprint": model.fingerprint, "dataset_hash": model.dataset_hash}, {}
            )
            model.save(Path(scratch, "model"))
            self.client.log_artifacts(run, scratch)
        return run

    def _recorded(self, outcome: Outcome, updated: Model | None) -> str:
        model, training = outcome.model, outcome.assessment.training.fitted
        settings = outcome.assessment.training.study.model_dump(
            mode="json", by_alias=True, exclude_none=True
        )
        settings["fingerprint"] = model.fingerprint
        origin = None if updated is None else self._run_of(updated)
        if updated is not None:
            settings["updated"] = {"fingerprint": updated.fingerprint, "run": origin or "untracked"}
        shared = {"dataset_hash": model.dataset_hash, "false_alarm_rate": model.false_alarm_rate}
        figures = {row["estimator"]: row for row in model.findings["comparison"]}
        with self._run(model.name, origin) as parent, tempfile.TemporaryDirectory() as scratch:
            self._log(parent, dict(_flattened(settings)) | shared, figures["mlp"])
            model.save(Path(scratch, "model"))
            Path(scratch, "plots").mkdir()
            for name, picture in outcome.documents.plots.items():
                Path(scratch, "plots", f"{name}.png").write_bytes(picture)
            self.client.log_artifacts(parent, scratch)
            for name, card in outcome.assessment.cards.items():
                with self._run(name, parent) as child:
                    curve = training.networks[training.chosen].curve if name == "mlp" else ()
                    self._log(child, shared | {"estimator": name}, figures[name], curve)
                    matrix = card.confusion_matrix(model.faults).reset_index(allow_duplicates=True)
                    self.client.log_text(child, csv_text(matrix), "confusion.csv")
            for index, network in enumerate(
                training.networks if len(training.networks) > 1 else ()
            ):
                layers = "x".join(map(str, network.layers))
                with self._run(f"mlp-{layers}", parent) as child:
                    parameters = shared | {"layers": layers, "chosen": index == training.chosen}
                    best = {"best_validation_loss": network.validation_loss}
                    self._log(child, parameters, best, network.curve)
        return parent

    def record_pretraining(
        self, shared: SharedNetwork, figures: dict[str, float], file: Path
    ) -> str:
        with (
            self.store.failing_as("The network is saved, but not tracked in"),
            self._run("pretraining", None) as run,
        ):
            self._log(run, shared.origin, figures, shared.curve)
            self.client.log_artifact(run, str(file))
        return run

    def _run_of(self, model: Model) -> str | None:
        experiments = [own.experiment_id for own in self.client.search_experiments()]
        wanted = f"params.fingerprint = '{model.fingerprint}'"
        runs = self.client.search_runs(experiments, wanted, max_results=1)
        return str(runs[0].info.run_id) if runs else None

    def register(self, run: str, name: str) -> str:
        """The new version's number."""
        with self.store.failing_as(f"The model is saved, but not registered as '{name}' in"):
            _made_once(self.client.create_registered_model, name)
            source = f"{self.client.get_run(run).info.artifact_uri}/model"
            return str(self.client.create_model_version(name, source, run).version)

    @contextlib.contextmanager
    def _run(self, name: str, parent: str | None) -> Iterator[str]:
        tags = {"mlflow.parentRunId": parent} if parent else {}
        run, status = self.client.create_run(self.experiment, tags=tags, run_name=name), "FAILED"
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
        entities, now = import_mlflow().entities, int(time.time() * 1000)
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
