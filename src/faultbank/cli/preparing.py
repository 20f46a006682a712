"""The command that prints the tidy table which the others make of a log."""

from concurrent.futures import ThreadPoolExecutor
from typing import Annotated

from typer import Argument

from faultbank.cli import console, options
from faultbank.core.numerics import core_count
from faultbank.logs.options import LogSchema, ReadOptions
from faultbank.logs.prepared import prepared
from faultbank.logs.read import read_logs
from faultbank.logs.treating import Asked
from faultbank.logs.write import csv_bytes

_CELLS_AT_ONCE = 1_000_000


@options.reads_logs
def prepare(
    logs: Annotated[list[str], Argument(metavar="LOG...", help="Files, folders or zips.")],
    reading: ReadOptions,
    out: options.TableOut = None,
    time: options.Time = None,
    asset: options.Asset = None,
    asset_per_file: options.AssetPerFile = False,
    every: options.Every = None,
    only_when: options.OnlyWhen = None,
    counters: options.Counters = None,
    angles: options.Angles = None,
) -> None:
    """Write an export as a tidy CSV table: time, then a column for each signal.

    The other commands read their logs in the same way, so this is never needed first.

    Example: faultbank prepare export.csv --every 1min
    """
    options.check_targets(logs, out)
    asked = Asked(every, only_when, tuple(options.split(counters)), tuple(options.split(angles)))
    log_schema = LogSchema.asked(time, asset, asset_per_file)
    table = prepared(read_logs(logs, reading, log_schema), asked, log_schema.asset)
    rows = 1 + _CELLS_AT_ONCE // table.shape[1]
    starts = range(0, max(len(table), 1), rows)
    with console.file_or_stdout(out) as file, ThreadPoolExecutor(core_count()) as pool:
        file.writelines(pool.map(lambda at: csv_bytes(table[at : at + rows], at == 0), starts))
