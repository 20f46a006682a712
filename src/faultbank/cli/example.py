"""The command that writes the tutorial's files."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from faultbank.cli import console
from faultbank.core.errors import InputError
from faultbank.storage.atomic import write_file


def example(folder: Annotated[Path, Argument(metavar="[FOLDER]")] = Path("example")) -> None:
    """Write exports of a simulated cooling loop, to try the other commands on.

    Example: faultbank example
    """
    from faultbank.logs.write import csv_text
    from faultbank.plants.example import example_exports

    texts = {folder / name: csv_text(table) for name, table in example_exports().items()}
    for path, text in texts.items():
        if path.exists() and not (path.is_file() and path.read_bytes() == text.encode()):
            raise InputError(f"{path} exists, and is left alone. Name another folder.")
    for path, text in texts.items():
        write_file(path, text)
        console.show_text(str(path))
