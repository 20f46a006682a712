"""Flags that several commands share."""

import dataclasses
import functools
import inspect
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from faultbank.core.errors import InputError
from faultbank.logs.options import ReadOptions

Estimator = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="mlp, glr, threshold, or another that the model has. Default: the model's own choice.",
    ),
]
PerFault = Annotated[bool, Option("--per-fault", help="Add p.NAME and size.NAME for every fault.")]
Expected = Annotated[
    bool, Option("--expected", help="Add expected.NAME: what each output should read.")
]
ModelArgument = Annotated[
    str, Argument(metavar="MODEL", help="A model folder, runs:/ID/model or models:/NAME@ALIAS.")
]
TableOut = Annotated[Path | None, Option(metavar="FILE", help="Default: standard output.")]
ModelOut = Annotated[Path, Option(metavar="MODEL", help="The model folder to write.")]
Labelled = Annotated[
    list[str] | None,
    Option(
        metavar="FILE[=NAME]",
        help="A log with a column fault and perhaps size, or all of the fault NAME. "
        "May be repeated.",
    ),
]
StudyArgument = Annotated[
    str,
    Argument(
        metavar="STUDY",
        help="A TOML file, or a built-in study such as turbine, cascaded-tanks or reactor.",
    ),
]
Seed = Annotated[int | None, Option(help="The same seed gives the same data and model.")]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a key of the study, as in dataset.runs=300."),
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Do the work on the Dask cluster at this address.")
]
Track = Annotated[
    bool, Option(help="Record the study in MLflow (mlruns/, or MLFLOW_TRACKING_URI).")
]
Store = Annotated[
    str | None,
    Option(metavar="FILE|URL", help="The alarms' store: a SQLite file, or a PostgreSQL URL."),
]
Register = Annotated[
    str | None, Option(metavar="NAME", help="Add the model to MLflow's registry under this name.")
]
Promote = Annotated[
    str | None,
    Option(
        metavar="ALIAS", help="With --register: give it this alias, unless its holder is better."
    ),
]
Time = Annotated[
    str | None,
    Option(metavar="COL", help="The time column, DATE,TIME for two, or none to count the rows."),
]
Asset = Annotated[
    str | None,
    Option(metavar="COL", help="For many like assets: the column that names each row's."),
]
AssetPerFile = Annotated[
    bool, Option("--asset-per-file", help="For many like assets: each file's name is its asset's.")
]
_TREATING = "What is done to every log"
Every = Annotated[
    str | None,
    Option(
        metavar="STEP",
        help="Hold the values to a grid with this step, such as 30s or 5min.",
        rich_help_panel=_TREATING,
    ),
]
OnlyWhen = Annotated[
    str | None,
    Option(
        metavar="CONDITION",
        help='Leave out the rows where the plant is off, as in "speed > 100".',
        rich_help_panel=_TREATING,
    ),
]
Counters = Annotated[
    str | None,
    Option(
        metavar="A,B", help="Totalisers to turn into rates, or none.", rich_help_panel=_TREATING
    ),
]
Angles = Annotated[
    str | None,
    Option(metavar="A,B", help="Directions that wrap, or none.", rich_help_panel=_TREATING),
]

_READING: dict[str, tuple[Any, str]] = {
    "delimiter": (str, "One character, tab or space."),
    "decimal": (Literal[".", ","], "The decimal mark."),
    "encoding": (str, "For example utf-16 or cp1250."),
    "header": (int, "The line that holds the column names; 0 if none does."),
    "names": (str, "Column names A,B,… Without any, columns are called 1,2,…"),
    "transposed": (bool, "Each line holds one signal."),
    "sheet": (str, "The Excel sheet or MATLAB variable."),
    "dates": (Literal["dmy", "mdy", "ymd"], "Whether 01/02/2024 has the day or the month first."),
    "timezone": (str, "The zone of dates that have none, such as Europe/Berlin."),
    "missing": (list[str], "Another marker of a missing value, such as -1. May be repeated."),
    "not_missing": (list[float], "A true reading that looks like -9999. May be repeated."),
    "time_format": (str, "number, excel, epoch-s, epoch-ms, or a pattern such as '%d.%m.%y %H%M'."),
    "tag_column": (str, "For a row per tag and time: the columns A,B that name the tag, or none."),
    "value_column": (str, "For a row per tag and time: the column of the values."),
    "quality": (str, "The column that rates the values of its row, or none."),
    "good": (str, "The qualities A,B,… of a good value."),
    "join": (bool, "Whether the files are one recording, to be joined on time."),
    "table": (str, "Where the log is a SQLAlchemy URL or a SQLite file: its table or view."),
    "query": (str, "Or else a SELECT."),
}
_NOT_CSV = ".parquet", ".xlsx", ".xls", ".mat", ".gz", ".zip", ".json"


def split(names: str | None) -> list[str]:
    return [name.strip() for name in (names or "").split(",") if name.strip()]


def reads_logs(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the reader's flags, gathered into its argument `reading`."""
    signature = inspect.signature(command)
    parameters = [p for p in signature.parameters.values() if p.name != "reading"]
    for name, (kind, text) in _READING.items():
        spelt = "--join/--no-join" if name == "join" else f"--{name.replace('_', '-')}"
        panel = "From a database" if name in ("table", "query") else "If a file is misread"
        flag = Option(spelt, help=text, rich_help_panel=panel)
        annotation = Annotated[kind | None, flag]  # type: ignore[valid-type]
        keyword = inspect.Parameter.KEYWORD_ONLY
        parameters.append(inspect.Parameter(name, keyword, default=None, annotation=annotation))

    @functools.wraps(command)
    def gathered(**arguments: Any) -> None:
        given = {field.name: arguments.pop(field.name) for field in dataclasses.fields(ReadOptions)}
        given |= {key: tuple(split(given[key])) for key in ("names", "good")}
        given |= {key: tuple(given[key] or ()) for key in ("missing", "not_missing")}
        given["transposed"] = bool(given["transposed"])
        command(**arguments, reading=ReadOptions(**given))

    gathered.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    gathered.__annotations__ = {p.name: p.annotation for p in parameters}
    return gathered


def check_targets(logs: Sequence[str], table: Path | None, *others: Path | None) -> None:
    """Refuse outputs that would overwrite a log or each other. The `table` is written as CSV."""
    targets = [*filter(None, (table, *others))]
    for one, other in itertools.combinations(targets, 2):
        same = (
            one.samefile(other)
            if one.exists() and other.exists()
            else one.resolve() == other.resolve()
        )
        if same and not one.is_char_device():
            raise InputError(f"{one} is named for two outputs. Give each a file of its own.")
    for target, log in itertools.product(targets, map(Path, logs)):
        if log.exists() and target.exists() and target.samefile(log):
            raise InputError(
                f"{target} is the log itself, and is left alone. Write to another file."
            )
        if log.is_dir() and log.resolve() in target.resolve().parents:
            raise InputError(f"{target} would lie among the logs. Write it outside {log}.")
    if table and table.suffix.lower() in _NOT_CSV:
        raise InputError(f"{table}: it is written as CSV. Give --out a name that ends in .csv.")
