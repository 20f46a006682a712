"""Where MLflow keeps its runs. MLflow is slow to import, so that waits until it is needed."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from faultbank.errors import InputError

DEFAULT_FOLDER = Path("mlruns")
_DATABASE = DEFAULT_FOLDER / "mlflow.db"


def import_mlflow() -> Any:
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "2")  # the default waits for minutes
    import mlflow

    return mlflow


def tracking_uri() -> str:
    return os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{_DATABASE.absolute()}"


def is_address(location: object) -> bool:
    return isinstance(location, str) and location.startswith(("runs:/", "models:/"))


@contextlib.contextmanager
def downloaded(address: str) -> Iterator[Path]:
    """A temporary copy of the folder at runs:/ID/model or models:/NAME@ALIAS."""
    if not os.environ.get("MLFLOW_TRACKING_URI") and not _DATABASE.exists():
        raise InputError(
            f"{address} cannot be found: there is no {_DATABASE} here. Go to the folder where the "
            "model was trained, or set MLFLOW_TRACKING_URI."
        )
    mlflow, uri = import_mlflow(), tracking_uri()
    with tempfile.TemporaryDirectory() as scratch:
        try:
            folder = mlflow.artifacts.download_artifacts(
                address, dst_path=scratch, tracking_uri=uri, registry_uri=uri
            )
        except (mlflow.MlflowException, OSError) as error:
            raise InputError(f"{address} cannot be fetched from MLflow: {error}") from error
        yield Path(folder)
