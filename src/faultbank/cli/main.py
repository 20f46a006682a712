"""The command line: exit 0 on success, 2 for bad input and 1 for anything else."""

import ctypes
import errno
import os
import sys
import warnings
from importlib import metadata
from typing import Annotated

import typer

from faultbank.cli import (
    console,
    diagnosing,
    example,
    inspecting,
    preparing,
    training,
    updating,
    watching,
)
from faultbank.core.errors import DataWarning, InputError, warnings_noted

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
)
for _command in (
    training.fit,
    diagnosing.diagnose,
    updating.update,
    watching.watch,
    training.run,
    training.generate,
    training.train,
    training.compare,
    updating.configure,
    inspecting.inspect,
    preparing.prepare,
    diagnosing.serve,
    example.example,
):
    app.command()(_command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"faultbank {metadata.version('faultbank')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Learn a plant from its healthy logs, then name and size its faults.

    Start with `faultbank fit healthy.csv --out models/plant`, and then
    `faultbank diagnose models/plant new.csv`. For data to try: `faultbank example`.
    """


def _keep_freed_memory() -> None:
    """glibc hands each large temporary array back to the system, which then zeroes it anew."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        trim_threshold, mmap_threshold = -1, -3
        mallopt(trim_threshold, 64 << 20)
        mallopt(mmap_threshold, 16 << 20)


def _is_closed_pipe(error: OSError) -> bool:
    on_windows = sys.platform == "win32" and error.errno == errno.EINVAL and not error.filename
    return on_windows or isinstance(error, BrokenPipeError)


def main() -> None:
    _keep_freed_memory()
    console.warned.clear()
    console.set_up()
    with warnings.catch_warnings(action="ignore"), warnings_noted():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = console.show_warning
        try:
            app(prog_name="faultbank")
        except InputError as error:
            console.say(f"Error: {error}")
            sys.exit(2)
        except ModuleNotFoundError as error:
            console.say(
                f"Error: This needs the package {str(error.name).partition('.')[0]}, which is not "
                "installed. Install faultbank with all its dependencies."
            )
            sys.exit(1)
        except OSError as error:
            if _is_closed_pipe(error):  # the reader, such as `head`, has had enough
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
                return
            console.say(f"Error: {error}. Earlier outputs are as they were.")
            sys.exit(1)
