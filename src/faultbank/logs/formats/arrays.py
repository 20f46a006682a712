"""What the readers of the formats share."""

from typing import Any

from faultbank.core.errors import InputError, listing
from faultbank.logs.cells import Cells
from faultbank.logs.options import MOST_COLUMNS, ReadOptions


def choose(
    found: dict[str, Any], known: list[str], kind: str, source: str, options: ReadOptions
) -> str:
    if len(found) == 1:
        return next(iter(found))
    problem = f"has several {kind}s" if found else f"has no {kind} with data"
    if options.sheet is not None:
        problem = f"has no {kind} '{options.sheet}' with data"
    raise InputError(f"{source} {problem}. Choose one with --sheet: {listing(known)}.")


def named(table: Cells) -> Cells:
    names = table.options.names
    check_names(names, len(table.names), table.source)
    return table.renamed(names) if names else table


def check_names(names: tuple[str, ...], columns: int, source: str) -> None:
    if names and len(names) != columns:
        raise InputError(
            f"{source} has {columns} columns, and --names gives {len(names)}. "
            "Give one name for each."
        )


def check_width(columns: int, source: str) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(
            f"{source} has {columns:,} columns, and the limit is {MOST_COLUMNS:,}. "
            "If each row holds one signal, pass --transposed."
        )
