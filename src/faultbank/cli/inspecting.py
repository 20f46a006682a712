"""The command that shows how a log, a model or a dataset is understood."""

import json
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
from typer import Argument, Option

from faultbank.cli import console, options
from faultbank.diagnosis.model import load
from faultbank.errors import InputError, listing
from faultbank.logs import health
from faultbank.logs.clock import Clock
from faultbank.logs.options import ReadOptions
from faultbank.logs.read import read_table
from faultbank.logs.roles import find_time
from faultbank.logs.sampling import Sampling
from faultbank.logs.table import Table
from faultbank.storage import mlflow_store
from faultbank.storage.atomic import MANIFEST


@options.reads_logs
def inspect(
    target: Annotated[str, Argument(metavar="LOG|MODEL|DATASET")],
    reading: ReadOptions,
    time: Annotated[str | None, Option(metavar="COL", help="A log's time column.")] = None,
) -> None:
    """Show how a log is read and what is wrong with it, or what a model or dataset holds.

    Example: faultbank inspect export.csv
    """
    if "://" in target or _is_dataset(Path(target)):
        _show_dataset(target)
    elif mlflow_store.is_address(target) or Path(target).is_dir():
        _show_model(target)
    else:
        _show_log(read_table(target, reading), time)


def _is_dataset(folder: Path) -> bool:
    try:
        return bool(json.loads((folder / MANIFEST).read_bytes())["faultbank"] == "dataset")
    except (OSError, ValueError, KeyError, TypeError):
        return (folder / "runs").is_dir()


def _show_model(location: str) -> None:
    model = load(location)
    layout = model.layout
    console.show_facts(
        {
            "model": f"{model.name} (format {model.format})",
            "inputs": listing(layout.inputs, 300) or "none",
            "outputs": listing(layout.outputs, 300),
            "time": f"{layout.time or 'row number'}, step {model.monitor.sampling.step:g}",
            "positions": listing(f"{place:g}" for place in layout.positions) or "none",
            "faults": listing(model.faults, 600),
            "false-alarm rate": f"{model.false_alarm_rate:g}",
            "dataset hash": model.dataset_hash,
        }
    )
    console.show_findings(model)


def _show_dataset(location: str) -> None:
    from faultbank.datasets.dataset import Dataset

    dataset = Dataset.open(location)
    manifest, subject = dataset.manifest, dataset.subject
    for name in manifest["files"]:
        dataset.read(name)  # refuses a damaged file
    names = [*(fault.name for fault in subject.faults), "healthy"]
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


def _show_log(table: Table, time: str | None) -> None:
    problems = [] if len(table) else ["It has no rows of data."]
    facts = {"file": table.source, **table.notes, "rows": str(len(table))}
    time = table.require(time) if time else find_time(table)
    facts["time"] = _time_facts(table, time, problems) if time and len(table) else "none found"
    columns, numeric = [], {}
    for name in dict.fromkeys(table.names):
        try:
            values, unreadable = table.parse(table.require(name))
            kind = "time" if name == time else "number" if table.is_numeric(name) else "text"
            if kind == "number":
                numeric[name] = values
                table.numbers(name)
        except InputError as error:
            problems.append(str(error))
            if name not in numeric:
                continue
        known = values[~np.isnan(values)]
        ends = [f"{end:.6g}" for end in (known.min(), known.max())] if len(known) else ["", ""]
        missing = int((np.isnan(values) & ~unreadable).sum()) if kind != "time" else 0
        columns.append((name, kind, missing, *ends))
        problems += [f"Column '{name}' has {missing} missing values."] * bool(missing)
    if numeric and len(table) > 2:
        names, values = list(numeric), np.column_stack(list(numeric.values()))
        problems += [
            f"Column '{names[i]}' {why}." for i, why in health.redundant_columns(values).items()
        ]
        spikes = zip(names, health.find_spikes(values).sum(axis=0), strict=True)
        problems += [
            f"Column '{name}' has lone spikes: {count}." for name, count in spikes if count
        ]
    console.show_facts(facts)
    console.show(
        "Columns", pd.DataFrame(columns, columns=["column", "kind", "missing", "min", "max"])
    )
    console.show_text("\n- ".join(["Problems", *problems]) if problems else "No problems found.")


def _time_facts(table: Table, name: str, problems: list[str]) -> str:
    try:
        seconds, stamps = Clock().read(table, name)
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
    return f"{name}, from {span}, step {sampling.step:g}"
