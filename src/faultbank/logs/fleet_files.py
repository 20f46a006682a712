"""The files of a fleet as one table. A bad file is named, and costs the others nothing."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

from faultbank.core.errors import InputError, alike_warnings_merged, listing, warn
from faultbank.logs.cells import Cells
from faultbank.logs.formats.detect import PathLike, files_in, read_pieces, source_of
from faultbank.logs.options import LogSchema, ReadOptions
from faultbank.logs.tidy.clock import Clock
from faultbank.logs.tidy.shapes import tidied
from faultbank.logs.tidy.table import Table


def read_fleet(paths: Sequence[PathLike], options: ReadOptions, log_schema: LogSchema) -> Table:
    tables, errors = list[Table](), list[InputError]()
    files = [file for path in paths for file in files_in(path)]
    with alike_warnings_merged([*map(source_of, files)]):
        for file in files:
            try:
                tables += [*_tables(file, options, log_schema)]
            except InputError as error:
                errors.append(error)
    if not tables:
        raise errors[0]
    if tables[1:]:
        tables = _alike(tables, log_schema, errors)
    for failure in errors:
        warn(f"A file is left out. {failure}")
    if not tables[1:]:
        return tables[0]
    return replace(Table.joined(tables), source=listing(map(source_of, paths), 3), lines=None)


def _tables(file: PathLike, options: ReadOptions, log_schema: LogSchema) -> Iterator[Table]:
    """A zip holds several."""
    for _, pieces in itertools.groupby(read_pieces(file, options), lambda piece: piece.source):
        table = tidied(Cells.joined([*pieces]), log_schema)
        if not len(table):
            raise InputError(f"{table.source} has no rows of data.")
        for name in log_schema.columns:
            table.require(name)
        yield table


def _alike(tables: list[Table], log_schema: LogSchema, errors: list[InputError]) -> list[Table]:
    """Those whose times can be read, with the first one's names and times in one form."""
    read = []
    for table in tables:
        clock = Clock.after(log_schema.conventions, exact=True)
        try:
            read.append((table, clock, clock.read(table, table.time)[0] if table.time else None))
        except InputError as error:
            errors.append(error)
    if not read:
        raise errors[0]
    first, clocks = read[0][0], [clock for _, clock, _ in read]
    mixed = len({(own.pattern, own.numbers, own.order, own.home) for own in clocks}) > 1
    kinds = [(bool(clock.home), bool(clock.zone), seconds is None) for _, clock, seconds in read]
    alike = []
    for (table, _, seconds), kind in zip(read, kinds, strict=True):
        if kind != kinds[0]:
            problem = f"{table.source} has another kind of time than {first.source}."
            errors.append(InputError(problem))
            continue
        names = [first.time if name == table.time else first.find(name) for name in table.names]
        own = table.renamed([new or old for new, old in zip(names, table.names, strict=True)])
        if mixed and first.time and seconds is not None:
            frame = own.frame.assign(**{first.time: clocks[0].column(seconds).array})
            own = replace(own, frame=frame, options=replace(own.options, time_format=None))
        alike.append(replace(own, time=first.time))
    return alike
