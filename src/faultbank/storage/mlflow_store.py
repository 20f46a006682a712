"""Where MLflow keeps its runs. MLflow is slow to import, so that waits until it is needed."""

import contextlib
import os
import re
import sqlite3
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from faultbank.core import passwords
from faultbank.core.errors import InputError
from faultbank.core.logging_state import no_progress_logged, settings_kept
from faultbank.storage.relocation import DATABASE, artifacts_beside, relocate, relocated

_VARIABLE, _REGISTRY = "MLFLOW_TRACKING_URI", "MLFLOW_REGISTRY_URI"
_LONGEST_NAME = 256


def import_mlflow() -> Any:
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "2")  # the default waits for minutes
    import mlflow

    return mlflow


def active_run() -> str | None:
    """The caller's, which only a program that has imported MLflow can have."""
    run = sys.modules["mlflow"].active_run() if "mlflow" in sys.modules else None
    return None if run is None else str(run.info.run_id)


@dataclass(frozen=True)
class Store:
    uri: str
    database: Path | None  # of a project's default store, under whichever name it was given
    is_given: bool

    @classmethod
    def find(cls) -> "Store":
        from sqlalchemy import URL, make_url

        if uri := import_mlflow().get_tracking_uri() if active_run() else os.environ.get(_VARIABLE):
            passwords.remember(uri)
            path = Path(make_url(uri).database or "") if uri.startswith("sqlite:///") else Path()
            return cls(uri, path if path.parts[-2:] == DATABASE.parts else None, True)
        path = DATABASE.absolute()
        return cls(URL.create("sqlite", database=str(path)).render_as_string(), path, False)

    @property
    def registry(self) -> str:
        if uri := os.environ.get(_REGISTRY):
            passwords.remember(uri)
        return uri or self.uri

    @property
    def artifacts(self) -> str | None:
        """Where a new experiment keeps them; None where that is up to the store."""
        return None if self.is_given else artifacts_beside(DATABASE)

    @contextlib.contextmanager
    def failing_as(self, problem: str, cure: str = "") -> Iterator[None]:
        """MLflow passes on the errors of its database and HTTP layers, and they quote the URL."""
        try:
            with no_progress_logged():
                yield
        except InputError:
            raise
        except Exception as error:
            cause = " ".join(passwords.redacted(str(error)).split())[:300].rstrip(".")
            name = self.uri if self.is_given else self.database
            check = f"Check {_VARIABLE}" if self.is_given else "Check that folder"
            raise InputError(
                f"{problem} the MLflow store {name}: {cause}. {check}{cure}."
            ) from None

    @contextlib.contextmanager
    def opened(self) -> Iterator[Any]:
        """A client. Until the block ends no other command sets this store up."""
        from filelock import FileLock

        with contextlib.ExitStack() as held:
            if self.database is not None:
                self.database.parent.mkdir(exist_ok=True)
                if os.access(self.database.parent, os.W_OK):
                    held.enter_context(FileLock(self.database.with_name(".lock")))
            client = import_mlflow().MlflowClient(self.uri, self.registry)
            if self.database is not None:
                with contextlib.suppress(sqlite3.OperationalError):  # it may be read-only
                    relocate(self.database)
            yield client


def is_address(location: object) -> bool:
    return isinstance(location, str) and location.startswith(("runs:/", "models:/"))


def check_name(name: str) -> None:
    """Of a registered model, which must fit into models:/NAME@ALIAS."""
    spelt = name.isprintable() and name == name.strip() and not re.search(r"[/\\:@?]", name)
    if not (spelt and name.strip(".") and len(name) <= _LONGEST_NAME):
        raise InputError(
            f"--register '{name[:80]}' is no name for a model. Give up to {_LONGEST_NAME} "
            "characters without / \\ : @ or ?, and no space at an end."
        )


def check_alias(alias: str, name: str | None) -> None:
    if name is None:
        raise InputError("--promote needs --register, for the model's name.")
    if not re.fullmatch(r"(?ai)(?!latest$|v\d+$)[\w-]{1,255}", alias):
        raise InputError(
            f"--promote '{alias[:80]}' is no alias. Give letters, digits, _ and -, and neither "
            "'latest' nor a version such as 'v2'."
        )


@contextlib.contextmanager
def downloaded(address: str) -> Iterator[Path]:
    """A temporary copy of the folder at runs:/ID/model, models:/NAME/1 or models:/NAME@ALIAS."""
    if not (
        os.environ.get(_VARIABLE) or os.environ.get(_REGISTRY) or active_run() or DATABASE.exists()
    ):
        raise InputError(
            f"{address} cannot be found: there is no {DATABASE} here. Go to the folder where the "
            f"model was trained, or set {_VARIABLE}."
        )
    with tempfile.TemporaryDirectory() as scratch:
        with settings_kept():
            store = Store.find()
            with store.failing_as(f"{address} cannot be fetched from", ", and the address"):
                with store.opened() as client:
                    uri = _artifacts_at(address, client)
                uri = relocated(uri, store.database) if store.database else uri
                fetch = import_mlflow().artifacts.download_artifacts
                folder = fetch(
                    uri, dst_path=scratch, tracking_uri=store.uri, registry_uri=store.registry
                )
        yield Path(folder)


def _artifacts_at(address: str, client: Any) -> str:
    """MLflow would look a registered name up in its global registry, and not in the one given."""
    if run := re.fullmatch(r"runs:/+([^/]+)/(.*)", address):
        return f"{client.get_run(run[1]).info.artifact_uri}/{run[2]}"
    if (model := re.fullmatch(r"models:/+(.+)([/@])([^/@]+)", address)) is None:
        return address
    name, mark, version = model.groups()
    if mark == "@":
        version = client.get_model_version_by_alias(name, version).version
    elif not version.isdigit():
        found = client.get_latest_versions(name, None if version.lower() == "latest" else [version])
        if not found:
            raise InputError(f"{address} cannot be found: '{name}' has no such version.")
        version = max(int(own.version) for own in found)
    return str(client.get_model_version_download_uri(name, str(version)))
