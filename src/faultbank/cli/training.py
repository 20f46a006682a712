"""The commands that make datasets and models. Heavy imports wait until one of them runs."""

import dataclasses
import re
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

from faultbank.cli import console, options
from faultbank.cli.making import Work, make_model, working
from faultbank.core.errors import InputError
from faultbank.logs.options import ReadOptions
from faultbank.logs.write import csv_bytes
from faultbank.storage.atomic import MANIFEST, check_replaceable, write_file

if TYPE_CHECKING:
    from faultbank.studies.study import Study


@options.reads_logs
def fit(
    healthy: Annotated[
        list[str], Argument(metavar="HEALTHY...", help="Logs of the healthy plant.")
    ],
    out: options.ModelOut,
    reading: ReadOptions,
    inputs: Annotated[str | None, Option(metavar="A,B", help="What drives the plant.")] = None,
    outputs: Annotated[
        str | None, Option(metavar="C,D", help="What to watch. Default: all other number columns.")
    ] = None,
    time: options.Time = None,
    asset: options.Asset = None,
    asset_per_file: options.AssetPerFile = False,
    every: options.Every = None,
    only_when: options.OnlyWhen = None,
    counters: options.Counters = None,
    angles: options.Angles = None,
    calendar: Annotated[
        bool, Option(help="Take the time of day and of the week as inputs, where they help.")
    ] = True,
    position: Annotated[
        str | None, Option(metavar="COL", help="For a 2-D log with a row per time and position.")
    ] = None,
    wide: Annotated[
        bool, Option("--wide", help="For a 2-D log whose output columns are its positions.")
    ] = False,
    positions: Annotated[
        str | None, Option(metavar="X,Y", help="With --wide. Default: the numbers in the names.")
    ] = None,
    labelled: options.Labelled = None,
    labels: Annotated[
        str | None,
        Option(
            metavar="FILE",
            help="A maintenance log with start, end, fault and perhaps size. It says when the "
            "logs were not healthy.",
        ),
    ] = None,
    fault_kind: Annotated[
        Literal["bias", "gain"] | None, Option(help="The sensor fault to inject. Default: bias.")
    ] = None,
    fault_size: Annotated[
        tuple[float, float] | None,
        Option(
            metavar="LOW HIGH",
            help="LOW is the smallest worth an alarm. A bias is in healthy standard deviations "
            "(default 0.5 3), and a gain is a fraction (default 0.03 0.25).",
        ),
    ] = None,
    fault_unit: Annotated[
        Literal["sigma", "signal"],
        Option(help="With signal, a bias size is in the signal's units."),
    ] = "sigma",
    fault_sensors: Annotated[
        str | None, Option(metavar="A,C", help="The sensors that may fail. Default: the outputs.")
    ] = None,
    equations: Annotated[
        str | None,
        Option(
            metavar="STUDY",
            help="Take the plant's equations and their parameter faults from this TOML file or "
            "built-in study.",
        ),
    ] = None,
    false_alarm_rate: Annotated[
        float, Option(help="The share of healthy rows that may alarm.")
    ] = 0.01,
    seed: options.Seed = None,
    tune: Annotated[
        bool, Option("--tune", help="Also train the shared network on this plant. It takes longer.")
    ] = False,
    keep_no_data: Annotated[
        bool,
        Option("--keep-no-data", help="Keep no sample of the logs, which `update` would need."),
    ] = False,
    keep_dataset: Annotated[
        str | None, Option(metavar="DATASET", help="Keep the generated dataset in this folder.")
    ] = None,
    settings: options.Settings = None,
    scheduler: options.Scheduler = None,
    track: options.Track = True,
    register: options.Register = None,
    promote: options.Promote = None,
) -> None:
    """Learn a plant from its healthy logs, for a model that names and sizes its faults.

    It is tested on copies of the logs with faults injected. The folder also gets the study that
    was run (study.toml) and a report (report.html).

    Example: faultbank fit healthy.csv --inputs valve,speed --out models/pump
    """
    from faultbank.studies.study_file import fit_study, parse_settings, read_equations

    logs = {
        "healthy": healthy,
        "labelled": labelled or [],
        "labels": labels,
        "inputs": options.split(inputs),
        "outputs": options.split(outputs),
        "time": time,
        "asset": asset,
        "asset_per_file": asset_per_file,
        "position": position,
        "wide": wide,
        "positions": options.split(positions),
        "every": every,
        "only_when": only_when,
        "counters": options.split(counters),
        "angles": options.split(angles),
        "calendar": calendar,
        "format": dataclasses.asdict(reading),
    }
    signals = options.split(fault_sensors)
    fault = {"kind": fault_kind, "size": fault_size, "unit": fault_unit, "signals": signals}
    name = out.absolute().name[:200] or "model"
    extra = {"keep_data": not keep_no_data, "mlp.tune": tune} | parse_settings(settings or [])
    physics = {} if equations is None else read_equations(equations)
    study = fit_study(
        name, logs, fault, bool(labelled or labels), false_alarm_rate, seed or 0, extra, **physics
    )
    make_model(_from_scratch(study, out, keep_dataset), out, scheduler, track, register, promote)


def run(
    study: options.StudyArgument,
    out: Annotated[Path | None, Option(metavar="DIR", help="Default: results/NAME.")] = None,
    settings: options.Settings = None,
    seed: options.Seed = None,
    scheduler: options.Scheduler = None,
    track: options.Track = True,
    register: options.Register = None,
    promote: options.Promote = None,
) -> None:
    """Generate, train, compare and report.

    Writes DIR/dataset, DIR/model, DIR/report.html and DIR/comparison.csv.

    Example: faultbank run turbine --set dataset.runs=400
    """
    from faultbank.diagnosis.model import COMPARISON, REPORT

    chosen = _study(study, settings, seed=seed)
    out = out or Path("results", re.sub(r"[^\w-]+", "_", chosen.name))
    ours = any((out / folder / MANIFEST).exists() for folder in ("model", "dataset"))
    for name in (REPORT, COMPARISON):
        if (out / name).exists() and not ours:
            raise InputError(
                f"{out / name} is not from faultbank, and is left alone. Change --out."
            )
    work = _from_scratch(chosen, out / "model", str(out / "dataset"))
    model = make_model(work, out / "model", scheduler, track, register, promote)
    for name in (REPORT, COMPARISON):
        write_file(out / name, model.documents[name])


def generate(
    study: options.StudyArgument,
    out: Annotated[str, Option(metavar="DATASET", help="A folder, or s3://BUCKET/PATH.")],
    runs: Annotated[int | None, Option(help="How many runs. Default: as the study says.")] = None,
    seed: options.Seed = None,
    scheduler: options.Scheduler = None,
    settings: options.Settings = None,
) -> None:
    """Make a study's labelled runs and their residuals, as Parquet.

    If it is interrupted, the same command goes on from the finished shards.

    Example: faultbank generate turbine --out data/turbine --runs 1000
    """
    from faultbank.datasets.generate import generate, open_source

    source = open_source(_study(study, settings, seed, runs))
    with working(scheduler) as executor:
        manifest = generate(source, out, executor).manifest
    console.show_text(f"{out}: {manifest['runs']} runs, content hash {manifest['content_hash']}")


def train(
    study: options.StudyArgument,
    out: options.ModelOut,
    dataset: Annotated[
        str | None, Option("--dataset", metavar="DATASET", help="Default: generate one on the way.")
    ] = None,
    seed: options.Seed = None,
    scheduler: options.Scheduler = None,
    settings: options.Settings = None,
    track: options.Track = True,
    register: options.Register = None,
    promote: options.Promote = None,
) -> None:
    """Train, calibrate and score the three estimators, and any of your own.

    Example: faultbank train turbine --dataset data/turbine --out models/turbine
    """
    from faultbank.datasets.dataset import Dataset
    from faultbank.studies.study_file import parse_settings
    from faultbank.workflows.stages import train_and_score

    chosen = _study(study, settings, seed=seed)
    if dataset is None:
        make_model(_from_scratch(chosen, out, None), out, scheduler, track, register, promote)
        return
    opened = Dataset.open(dataset)
    opened.check_settings(chosen, parse_settings(settings or []))
    check_replaceable(out, "model")
    make_model(partial(train_and_score, chosen, opened), out, scheduler, track, register, promote)


def compare(
    models: Annotated[list[str], Argument(metavar="MODEL...", help="Model folders or addresses.")],
    dataset: Annotated[str, Option("--dataset", metavar="DATASET", help="Its test split is used.")],
    predictions: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=FILE",
            help="Calibrate and score verdicts that were made elsewhere. May be repeated.",
        ),
    ] = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Score models and the baselines on one dataset, and print a CSV table.

    Example: faultbank compare models/a models/b --dataset data/turbine
    """
    from faultbank.datasets.dataset import Dataset
    from faultbank.diagnosis.model import load
    from faultbank.logs.read import read_cells
    from faultbank.workflows.comparing import comparison_of

    loaded, opened, tables = [load(model) for model in models], Dataset.open(dataset), {}
    for name, _, file in (text.partition("=") for text in predictions or ()):
        if not file or name in tables:
            raise InputError(f"--predictions takes NAME=FILE, each NAME once, and not '{name}'.")
        tables[name] = read_cells(file, ReadOptions())
    with working(scheduler) as executor:
        table = comparison_of(loaded, models, opened, tables, executor)
    sys.stdout.buffer.write(csv_bytes(table))


def _study(
    name: str, settings: list[str] | None, seed: int | None, runs: int | None = None
) -> "Study":
    from faultbank.studies.study_file import parse_settings, read_study, with_flags

    return read_study(name, with_flags(parse_settings(settings or []), seed, runs))


def _from_scratch(study: "Study", out: Path, dataset: str | None) -> Work:
    """Reads the logs now, so that bad input is reported before anything is written."""
    from faultbank.datasets.generate import open_source
    from faultbank.workflows.stages import run_study

    check_replaceable(out, "model")
    source = open_source(study)
    return partial(run_study, source, place=dataset)
