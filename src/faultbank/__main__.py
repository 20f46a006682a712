"""The process of a command."""

import gc

_OBJECTS_PER_COLLECTION = 200_000  # Python's 700 spend a fifth of the start on what imports make


def main() -> None:
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    from faultbank.cli import main as commands

    try:
        commands.main()
    finally:
        gc.freeze()  # or the exit would search all of it for garbage, several times


if __name__ == "__main__":
    main()
