"""A PostgreSQL server on loopback, and writing to it or to SQLite as a logger would."""

import contextlib
import os
import shutil
import subprocess
import tempfile
import uuid
from pathlib import Path

import pytest
import sqlalchemy as sa

from tests.support import free_port

PASSWORD = "s3cret-w0rd"


class Postgres:
    def __init__(self, folder, programs):
        self._folder, self._programs, self._port = folder, programs, free_port()

    def run(self, program, *arguments):
        user = "nobody" if os.geteuid() == 0 else None  # it refuses to run as root
        command = [self._programs / program, "-D", self._folder / "data", *arguments]
        subprocess.run(command, check=True, user=user, cwd="/", stdout=subprocess.DEVNULL)

    def start(self):
        options = f"-h 127.0.0.1 -p {self._port} -k {self._folder} -F"
        self.run("pg_ctl", "start", "-o", options, "-l", self._folder / "log")

    def stop(self):
        self.run("pg_ctl", "stop", "-m", "fast")

    def new_database(self):
        server, name = f"postgresql://plant:{PASSWORD}@127.0.0.1:{self._port}", uuid.uuid4().hex
        with connected(f"{server}/postgres", isolation_level="AUTOCOMMIT") as connection:
            connection.exec_driver_sql(f'CREATE DATABASE "{name}"')
        return f"{server}/{name}"


@contextlib.contextmanager
def postgres_server():
    found = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None
    )
    if found is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("PostgreSQL is not installed")
    with tempfile.TemporaryDirectory() as scratch:
        (folder := Path(scratch)).chmod(0o777)
        (folder / "password").write_text(PASSWORD)
        server = Postgres(folder, Path(found).resolve().parent)
        login = "-U", "plant", "-A", "password", "--pwfile", folder / "password"
        server.run("initdb", *login, "--no-sync", "-E", "UTF8", "--locale", "C")
        server.start()
        try:
            yield server
        finally:
            server.stop()


@contextlib.contextmanager
def connected(url, **options):
    with sa.create_engine(url, poolclass=sa.NullPool, **options).begin() as connection:
        yield connection


def insert(url, frame, table="log"):
    with connected(url) as connection:
        frame.to_sql(table, connection, if_exists="append", index=False)
