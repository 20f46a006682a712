"""`make pretrain`. It is for those who work on faultbank, and so is not among its commands."""

from pathlib import Path
from typing import Annotated

import typer

from faultbank.cli import console, options
from faultbank.cli.making import working
from faultbank.storage.atomic import replacing_file
from faultbank.tracking.tracker import Tracker
from faultbank.workflows.pretrain import Pretraining


def pretrain(
    out: Annotated[Path, typer.Option(metavar="FILE.npz")],
    commit: Annotated[str, typer.Option(help="That of the code, which is kept with the weights.")],
    plants: Annotated[int, typer.Option(min=2)] = Pretraining.plants,
    steps: Annotated[int, typer.Option(min=40)] = Pretraining.steps,
    seed: int = Pretraining.seed,
    scheduler: options.Scheduler = None,
    track: options.Track = True,
) -> None:
    """Train the network that all plants share, on made-up ones."""
    tracker = Tracker.connect() if track else None
    with working(scheduler) as executor:
        shared, figures = Pretraining(plants, seed, steps=steps).carry_out(commit, executor)
    with replacing_file(out) as file:
        file.write(shared.to_bytes())
    console.show_facts({name: f"{value:.3f}" for name, value in figures.items()})
    if tracker is not None:
        console.say(f"Tracked as runs:/{tracker.record_pretraining(shared, figures, out)}")


if __name__ == "__main__":
    typer.run(pretrain)
