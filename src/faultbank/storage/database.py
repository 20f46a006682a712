"""Connections to SQL databases, whose failures become messages without a password in them."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from faultbank.core import passwords
from faultbank.core.errors import InputError

_PATIENCE = 30  # seconds, for a lock or for a server's first answer


class Unavailable(InputError):
    """The database may well answer later."""


def url_of(location: str) -> sa.URL:
    """A path stands for a SQLite file."""
    passwords.remember(location)
    if "://" not in location:
        return sa.URL.create("sqlite", database=str(Path(location).absolute()))
    try:
        url = sa.make_url(location)
    except (sa.exc.ArgumentError, ValueError):
        raise InputError(f"{location} is no URL, as postgresql://USER@HOST/DATABASE is.") from None
    if (file := file_of(url)) is not None:
        return url.set(database=str(file.absolute()))
    return url


def file_of(url: sa.URL) -> Path | None:
    is_file = url.get_backend_name() == "sqlite" and "uri" not in url.query
    return Path(url.database or "") if is_file else None


def name_of(url: sa.URL) -> str:
    """For messages. It does not change with the login."""
    bare = sa.URL.create(
        url.get_backend_name(), host=url.host, port=url.port, database=url.database
    )
    return str(file_of(url) or bare)


def engine_for(url: sa.URL) -> sa.Engine:
    timeouts = {"sqlite": "timeout", "postgresql": "connect_timeout"}
    key = timeouts.get(url.get_backend_name())
    options: dict[str, Any] = {key: _PATIENCE} if key and key not in url.query else {}
    try:
        return sa.create_engine(url, connect_args=options, pool_pre_ping=True, hide_parameters=True)
    except ImportError as error:
        is_ours = url.drivername in ("postgresql", "postgresql+psycopg")
        cure = "Install faultbank with its extra [postgres]." if is_ours else "Install it."
        raise InputError(f"{name_of(url)} needs the driver {error.name}. {cure}") from error
    except sa.exc.ArgumentError as error:
        raise InputError(f"{url} is no address of a source, nor of a known database.") from error


@contextlib.contextmanager
def failures_named(name: str, doing: str) -> Iterator[None]:
    try:
        yield
    except sa.exc.SQLAlchemyError as error:
        cause = str(getattr(error, "orig", None) or error).strip().partition("\n")[0]
        raise Unavailable(f"{name} cannot be {doing}: {cause.rstrip('.')}.") from None
