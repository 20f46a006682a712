"""Parquet files."""

from collections.abc import Iterator
from dataclasses import replace
from typing import IO

import pandas as pd
import pyarrow.parquet

from faultbank.logs.cells import Cells
from faultbank.logs.formats import parsers
from faultbank.logs.formats.apart import Allowance, apart
from faultbank.logs.formats.arrays import check_width, named
from faultbank.logs.options import ReadOptions

_BATCH_ROWS = 50_000


def read_parquet(
    file: IO[bytes], source: str, options: ReadOptions, allowance: Allowance | None
) -> Iterator[Cells]:
    if allowance is not None:
        whole = apart(parsers.parquet_table, source, allowance, file.read())
        if 8 * whole.num_rows * whole.num_columns > allowance.most:  # as floats
            raise allowance.exceeded(source)
        schema, batches = whole.schema, [whole]
    else:
        parquet = pyarrow.parquet.ParquetFile(file)
        schema, empty = parquet.schema_arrow, not parquet.metadata.num_rows
        batches = [parquet.read()] if empty else parquet.iter_batches(_BATCH_ROWS)
    check_width(len(schema), source)
    # pandas keeps an evenly rising index as its start and its step, and in no column.
    index = (schema.pandas_metadata or {}).get("index_columns", ())
    counted, first = next((own for own in index if isinstance(own, dict)), None), 0
    for batch in batches:
        frame = batch.to_pandas()
        if counted is not None:
            ends = (counted["start"] + counted["step"] * row for row in (first, first + len(frame)))
            frame.index = pd.RangeIndex(*ends, counted["step"], name=counted["name"])
        first += len(frame)
        yield named(replace(Cells.of(frame, source), options=options, notes={"format": "Parquet"}))
