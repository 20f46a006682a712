"""A table or a query in a database. It is only ever read."""

import contextlib
import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
import sqlalchemy as sa

from faultbank.core.errors import InputError, listing, suggestion
from faultbank.logs.cells import Cells
from faultbank.logs.formats.arrays import check_width, named
from faultbank.logs.names import is_called_time
from faultbank.logs.options import ReadOptions
from faultbank.storage.database import engine_for, failures_named, file_of, name_of, url_of

PIECE = 50_000  # rows
_READ_ONLY = {
    "sqlite": "PRAGMA query_only = ON",
    "postgresql": "SET TRANSACTION READ ONLY",
    "mysql": "SET SESSION TRANSACTION READ ONLY",
    "mariadb": "SET SESSION TRANSACTION READ ONLY",
    "oracle": "SET TRANSACTION READ ONLY",
}


class SqlTable:
    """Its values are the driver's own, so that they compare as the database compares them."""

    def __init__(self, location: str, options: ReadOptions) -> None:
        url, self.options = url_of(location), options
        if options.table and options.query:
            raise InputError("Give either --table or --query.")
        if (file := file_of(url)) is not None and not file.is_file():
            raise InputError(f"{file} does not exist. Check the path.")
        self.name, self._engine, self._order = name_of(url), engine_for(url), list[str]()
        # A colon would begin a parameter.
        self._query = (options.query or "").strip().rstrip(";").replace(":", r"\:")
        self.rows: sa.FromClause
        if self._query:
            digest = hashlib.sha256("".join(self._query.split()).encode()).hexdigest()
            self.name += f", query {digest[:6]}"
            self.rows = sa.text(f"{self._query}\n").columns().subquery("source")
        else:
            self.rows = self._table(options.table)

    @contextlib.contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        """In a transaction that is never committed."""
        with failures_named(self.name, "read"), self._engine.connect() as connection:
            if statement := _READ_ONLY.get(connection.dialect.name):
                connection.exec_driver_sql(statement)
            yield connection

    def select(self) -> sa.Select[Any]:
        return sa.select(sa.text("*")).select_from(self.rows)

    def pieces(self) -> Iterator[Cells]:
        """A query keeps its own order."""
        ordered = self.select().order_by(*map(sa.column, self._order))
        with contextlib.closing(self), self.reading() as connection:
            statement = sa.text(self._query) if self._query else ordered
            result = connection.execute(statement, execution_options={"yield_per": PIECE})
            names = [*result.keys()]
            yield self.cells(names, result.fetchmany(PIECE))
            yield from (self.cells(names, rows) for rows in result.partitions(PIECE))

    def cells(self, names: Sequence[str], rows: Sequence[Any]) -> Cells:
        check_width(len(names), self.name)
        frame = pd.DataFrame.from_records(rows, columns=range(len(names)), coerce_float=True)
        for at in frame.select_dtypes(object, exclude="str"):
            frame[at] = frame[at].map(_readable)
        cells = Cells.of(frame.set_axis(list(names), axis=1), self.name)
        return named(replace(cells, options=self.options, notes={"format": "SQL"}))

    def close(self) -> None:
        self._engine.dispose()

    def _table(self, given: str | None) -> sa.FromClause:
        with self.reading() as connection:
            inspector = sa.inspect(connection)
            known = [*inspector.get_table_names(), *inspector.get_view_names()]
            known = [own for own in known if not own.startswith("faultbank_")]  # those of a store
            if given is None and len(known) != 1:
                raise InputError(f"{self.name} needs --table or --query. It has: {listing(known)}.")
            given = given or known[0]
            schema, _, name = ("", "", given) if given in known else given.rpartition(".")
            if not inspector.has_table(name, schema or None):
                raise InputError(
                    f"{self.name} has no table '{given}'.{suggestion(given, known)} "
                    f"It has: {listing(known)}."
                )
            columns = inspector.get_columns(name, schema or None)
            key = inspector.get_pk_constraint(name, schema or None)["constrained_columns"]
        times = [
            own["name"]
            for own in columns
            if isinstance(own["type"], sa.DateTime)
            or (is_called_time(own["name"]) and not isinstance(own["type"], sa.String))
        ]
        self._order = sorted(times, key=lambda own: not is_called_time(own))[:1] + key
        self.name += f", table {given}"
        return sa.table(name, schema=schema or None)


def _readable(cell: object) -> object:
    return "(binary)" if isinstance(cell, bytes | memoryview) else cell
