"""The command that shows how a log, a model or a dataset is understood."""

import contextlib
import json
import re
import shlex
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
from typer import Argument

from faultbank.cli import console, options
from faultbank.core.errors import InputError, collected_warnings, listing
from faultbank.core.numerics import Array
from faultbank.faults.catalogue import HEALTHY
from faultbank.logs.log import Layout
from faultbank.logs.names import unit_in
from faultbank.logs.numbers import was_read
from faultbank.logs.options import LogSchema, ReadOptions
from faultbank.logs.read import read_logs
from faultbank.logs.sampling import Sampling
from faultbank.logs.several_assets import SeveralAssets
from faultbank.logs.tidy.assets import by_asset
from faultbank.logs.tidy.clock import LOCAL, Clock
from faultbank.logs.tidy.table import Table
from faultbank.logs.tidy.time_columns import further_times
from faultbank.logs.treating import Asked, Survey
from faultbank.storage import mlflow_store
from faultbank.storage.atomic import MANIFEST, recover
from faultbank.validation import health
from faultbank.validation.dropouts import find_dropouts

# SQLAlchemy's own dialects, and any other that names its driver.
_DATABASE_URL = re.compile(r"(sqlite|postgres(ql)?|mysql|mariadb|mssql|oracle|\w+\+\w+)://")


@options.reads_logs
def inspect(
    targets: Annotated[list[str], Argument(metavar="LOG...|MODEL|DATASET")],
    reading: ReadOptions,
    time: options.Time = None,
    asset: options.Asset = None,
    asset_per_file: options.AssetPerFile = False,
) -> None:
    """Show how a log is read and what is wrong with it, or what a model or dataset holds.

    Example: faultbank inspect export.csv
    """
    target = targets[0]
    recover(Path(target))
    is_database = reading.table or reading.query or _DATABASE_URL.match(target)
    if ("://" in target and not is_database) or _is_dataset(Path(target)):
        _show_dataset(target)
    elif mlflow_store.is_address(target) or _is_model(Path(target)):
        _show_model(target)
    else:
        log_schema = LogSchema.asked(time, asset, asset_per_file)
        with collected_warnings() as decisions:
            tables = read_logs(targets, reading, log_schema)
        if log_schema.asset is not None and len(tables[0]):
            tables = [_show_assets([*by_asset(tables[0], log_schema.asset)])]
        for table in tables:
            _show_log(table, decisions if table is tables[0] else [])


def _show_assets(tables: list[Table]) -> Table:
    """Say which assets there are, and return the longest one's table."""
    lengths = f"{min(map(len, tables)):,} to {max(map(len, tables)):,} rows each"
    console.show_facts(
        {"assets": f"{len(tables):,}, with {lengths}: {listing(own.asset for own in tables)}"}
    )
    return max(tables, key=len)


def _is_model(folder: Path) -> bool:
    return any((folder / name).exists() for name in (MANIFEST, "model.json", "MLmodel"))


def _is_dataset(folder: Path) -> bool:
    try:
        return bool(json.loads((folder / MANIFEST).read_bytes())["faultbank"] == "dataset")
    except (OSError, ValueError, KeyError, TypeError):
        return (folder / "runs").is_dir()


def _show_model(location: str) -> None:
    from faultbank.cli.findings import show_findings
    from faultbank.diagnosis.model import load

    model = load(location)
    layout = model.layout
    console.show_facts(
        {
            "model": f"{model.name} (format {model.format})",
            "inputs": listing(layout.inputs, 300) or "none",
            "outputs": listing(layout.outputs, 300),
            "time": f"{layout.time or 'row number'}, step {model.monitor.sampling.step:g}",
            **(layout.treatment.facts if layout.treatment else {}),
            **({"assets": listing(model.fleet.assets.names, 300)} if model.fleet else {}),
            "positions": listing(f"{place:g}" for place in layout.positions) or "none",
            "faults": listing(model.faults, 600),
            "estimators": f"{listing(model.monitor.estimators, 40)}; by default {model.estimator}",
            "false-alarm rate": f"{model.false_alarm_rate:g}",
            "plant data": f"{sum(len(own.time) for own in model.kept):,} rows, kept for an update",
            "dataset hash": model.dataset_hash,
        }
    )
    show_findings(model)


def _show_dataset(location: str) -> None:
    from faultbank.datasets.dataset import Dataset

    dataset = Dataset.open(location)
    manifest, subject = dataset.manifest, dataset.subject
    for name in manifest["files"]:
        dataset.read(name)  # refuses a damaged file
    names = [*(fault.name for fault in subject.faults), HEALTHY]  # a healthy run has fault -1
    cases = [(names[run.labels.fault[:, :, 0].max()], run.split) for run in dataset.every_run()]
    console.show_facts(
        {
            "dataset": f"{dataset.study.name} (format {manifest['format']})",
            "runs": f"{manifest['runs']}, of about {subject.rows} rows",
            "signals": listing(subject.layout.signals, 300),
            "seed": str(manifest["seed"]),
            "content hash": manifest["content_hash"],
        }
    )
    counts = pd.DataFrame(cases, columns=["fault", "split"]).value_counts().unstack(fill_value=0)
    console.show("Runs", counts.reset_index())


def _show_log(table: Table, decisions: list[str]) -> None:
    problems = [] if len(table) else ["It has no rows of data."]
    facts, time = {"file": table.source, **table.notes, "rows": str(len(table))}, table.time
    try:
        SeveralAssets(LogSchema()).check(table)
    except InputError as error:
        problems.append(str(error))
    further = further_times(table)
    others = [name for name in table.single_names if name not in (time, *further)]
    foreseen = _foreseen(table, tuple(name for name in others if _is_number(table, name)))
    # Where signals have times of their own, an empty cell is no missing value.
    held = any("different times" in advice for advice in foreseen)
    with collected_warnings() as more:
        troubles = [] if held else problems  # nor are uneven steps a problem there
        facts["time"] = _time_facts(table, time, troubles) if time and len(table) else "none found"
    columns, numeric = _columns(table, (time, *further), held, problems)
    decisions = [*decisions, *more, *foreseen]
    if numeric and len(table) > 2 and not held:
        problems += _sensor_problems([*numeric], np.column_stack([*numeric.values()]))
    if numeric and (likely := _likely_inputs(numeric, held)):
        reasons = listing((f"{name} ({why})" for name, why in likely.items()), 100)
        decisions.append(
            f"These look like what drives the plant: {reasons}. "
            f"Try --inputs {shlex.quote(','.join(likely))}."
        )
    console.show_facts(facts)
    console.show("Columns", columns)
    if decisions:
        console.show_text("\n- ".join(["Decided", *decisions]) + "\n")
    console.show_text("\n- ".join(["Problems", *problems]) if problems else "No problems found.")


def _columns(
    table: Table, times: tuple[str | None, ...], held: bool, problems: list[str]
) -> tuple[pd.DataFrame, dict[str, Array]]:
    """A row about each column, and the values of the numeric ones. It adds to `problems`."""
    rows, numeric = [], {}
    for name in dict.fromkeys(table.names):
        try:
            cells = table.parse(table.require(name))
            kind = "time" if name in times else "number" if cells.is_numeric else "text"
            if kind == "number":
                numeric[name] = cells.values
                table.checked(name, cells)
        except InputError as error:
            problems.append(str(error))
            if name not in numeric:
                continue
        missing, ends = 0, ["", ""]
        if kind == "number":
            absent = np.isnan(cells.values)
            if not absent.all():
                ends = [f"{np.nanmin(cells.values):.6g}", f"{np.nanmax(cells.values):.6g}"]
            if held:
                absent &= was_read(cells.values)
            missing = int((absent & ~cells.unreadable).sum())
        if missing:
            problems.append(f"Column '{name}' has {missing} missing values.")
        rows.append((name, kind, table.units.get(name) or unit_in(name), missing, *ends))
    return pd.DataFrame(rows, columns=["column", "kind", "unit", "missing", "min", "max"]), numeric


def _likely_inputs(numeric: dict[str, Array], held: bool) -> dict[str, str]:
    """Signals with times of their own are `held`, and looked at once in each round of them."""
    from faultbank.identify.drivers import likely_inputs

    table = pd.DataFrame(numeric)
    stride = round(len(table) / max(table.count().max(), 1)) if held else 1
    return likely_inputs([*numeric], table.ffill()[::stride].to_numpy())


def _sensor_problems(names: list[str], values: Array) -> list[str]:
    """Every column counts as an output here, so an input's jump explains no dropout."""
    found = [(names[i], why) for i, why in health.redundant_columns(values).items()]
    dropouts: dict[str, list[str]] = {}
    for _, rows, _, signal in find_dropouts([values[:, None]], 0):
        dropouts.setdefault(names[signal], []).append(f"{rows.start + 1} to {rows.stop}")
    for name, spans in dropouts.items():
        found.append((name, f"drops out or stands still in rows {listing(spans)}"))
    for name, count in zip(names, health.find_spikes(values).sum(axis=0), strict=True):
        if count:
            found.append((name, f"has lone spikes: {count}"))
    return [f"Column '{name}' {what}." for name, what in found]


def _is_number(table: Table, name: str) -> bool:
    with contextlib.suppress(InputError):  # it is listed among the problems
        return table.is_numeric(name)
    return False


def _foreseen(table: Table, signals: tuple[str, ...]) -> list[str]:
    """What `fit` would recognise, and propose."""
    survey = Survey([table], Asked())
    with collected_warnings() as said:
        try:
            survey.treatment(signals, survey.counters(signals))
            survey.check_rates(Layout((), signals))
        except InputError as error:
            if "--every" in str(error):
                said.append(str(error))
    return said


def _time_facts(table: Table, name: str, problems: list[str]) -> str:
    try:
        seconds, stamps = (clock := Clock()).read(table, name)
    except InputError as error:
        problems.append(str(error))
        return name
    ordered = np.unique(seconds)
    sampling = Sampling.of([ordered])
    counts = {
        "rows are out of time order": (np.diff(seconds) < 0).sum(),
        "rows repeat a time": len(seconds) - len(ordered),
        f"gaps in time are longer than {sampling.gap:g}": sampling.breaks(ordered)[1:].sum(),
        "steps are irregular": sampling.tally(np.diff(ordered))[1:].sum(),
    }
    problems += [f"{count} {what}." for what, count in counts.items() if count]
    span = f"{stamps[seconds.argmin()]} to {stamps[seconds.argmax()]}"
    parts = " and ".join(table.conventions.time) if table.conventions else ""
    zone = f"in {clock.home}" if clock.home not in ("", LOCAL) else ""
    form = clock.numbers if clock.home else ""
    how = filter(None, [parts or name, form, clock.order, zone])
    return f"{', '.join(how)}, from {span}, step {sampling.step:g}"
