"""Starting the server, in one process or several."""

import ipaddress
import os
import socket
import tempfile
from functools import partial
from pathlib import Path

import uvicorn
from fastapi import FastAPI

from faultbank.core.errors import InputError
from faultbank.diagnosis.model import load
from faultbank.serving.app import create_app
from faultbank.serving.connection import ImpatientProtocol
from faultbank.serving.guard import METRICS_FOLDER

TOKEN = "FAULTBANK_TOKEN"
_MODEL, _ESTIMATOR = "FAULTBANK_WORKER_MODEL", "FAULTBANK_WORKER_ESTIMATOR"


def launch(
    location: str,
    estimator: str | None,
    host: str,
    port: int,
    workers: int,
    allow_unauthenticated: bool,
) -> None:
    if not (_token() or allow_unauthenticated or _is_loopback(host)):
        raise InputError(
            f"--host '{host}' is open to other machines. Set {TOKEN} to a secret that clients "
            "must send, or pass --allow-unauthenticated."
        )
    model = load(location)
    _check_free(host, port)
    run = partial(
        uvicorn.run, host=host, port=port, workers=workers, access_log=False, http=ImpatientProtocol
    )
    if workers == 1:
        run(create_app(model, estimator, _token()))
        return
    with tempfile.TemporaryDirectory(prefix="faultbank-") as scratch:
        # A copy, so that a restarted worker serves the same model even if the original changed.
        model.save(Path(scratch, "model"))
        os.environ.update(
            {_MODEL: f"{scratch}/model", _ESTIMATOR: estimator or "", METRICS_FOLDER: scratch}
        )
        run(f"{__name__}:{_worker_app.__name__}", factory=True)


def _worker_app() -> FastAPI:
    return create_app(load(os.environ[_MODEL]), os.environ[_ESTIMATOR], _token())


def _token() -> str | None:
    return os.environ.get(TOKEN, "").strip() or None


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _check_free(host: str, port: int) -> None:
    try:
        socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        ).close()
    except OSError as error:
        raise InputError(
            f"Cannot listen on {host}:{port}: {error.strerror}. Choose another --host or --port."
        ) from error
