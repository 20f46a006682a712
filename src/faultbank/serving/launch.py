"""Starting the server, in one process or several."""

import contextlib
import ipaddress
import json
import os
import socket
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import uvicorn
from fastapi import FastAPI

from faultbank.core.errors import InputError
from faultbank.diagnosis.model import load
from faultbank.serving.access import LOOPBACK_NAMES
from faultbank.serving.app import create_app
from faultbank.serving.connection import ImpatientProtocol
from faultbank.serving.guard import METRICS_FOLDER

if TYPE_CHECKING:
    from faultbank.alarms.store import Store

TOKEN = "FAULTBANK_TOKEN"
_FOR_WORKERS = "FAULTBANK_WORKER"


def launch(
    location: str,
    estimator: str | None,
    host: str,
    port: int,
    workers: int,
    allow_unauthenticated: bool,
    store: str | None,
    say: Callable[[str], None],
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
    with contextlib.ExitStack() as held:
        if (opened := _opened(store)) is not None:
            from faultbank.alarms.notices import tended

            held.enter_context(tended(opened, say))
        if workers == 1:
            run(create_app(model, estimator, _token(), opened, _names(host)))
            return
        scratch = held.enter_context(tempfile.TemporaryDirectory(prefix="faultbank-"))
        # A copy, so that a restarted worker serves the same model even if the original changed.
        model.save(Path(scratch, "model"))
        given = json.dumps([f"{scratch}/model", estimator, store, host])
        os.environ.update({_FOR_WORKERS: given, METRICS_FOLDER: scratch})
        run(f"{__name__}:{_worker_app.__name__}", factory=True)


def _worker_app() -> FastAPI:
    location, estimator, store, host = json.loads(os.environ[_FOR_WORKERS])
    return create_app(load(location), estimator, _token(), _opened(store), _names(host))


def _opened(store: str | None) -> "Store | None":
    if store is None:
        return None
    from faultbank.alarms.store import Store

    return Store(store, create=True)


def _names(host: str) -> tuple[str, ...]:
    """Without a token, only the name shows that a request is meant for this machine."""
    return (host, *LOOPBACK_NAMES) if _is_loopback(host) and not _token() else ()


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
