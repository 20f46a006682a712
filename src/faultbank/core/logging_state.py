"""Leaving a caller's warning filters and logging as they were, whatever the libraries do."""

import contextlib
import logging
import warnings
from collections.abc import Callable, Iterator

# A library keeps quiet. The commands put in something that tells the user why they wait.
announce_compiling: Callable[[], None] = lambda: None  # noqa: E731


@contextlib.contextmanager
def settings_kept() -> Iterator[None]:
    """torch, MLflow and its database's migrations change them as they are imported and run."""
    root, disabled_up_to = logging.getLogger(), logging.root.manager.disable
    known = [own for own in root.manager.loggerDict.values() if isinstance(own, logging.Logger)]
    before = [(own, own.level, own.disabled) for own in (root, *known)]
    handlers = list(root.handlers)
    try:
        with warnings.catch_warnings():
            yield
    finally:
        for logger, level, disabled in before:
            logger.setLevel(level)
            logger.disabled = disabled
        root.handlers[:] = handlers
        logging.disable(disabled_up_to)


@contextlib.contextmanager
def no_progress_logged() -> Iterator[None]:
    before = logging.root.manager.disable
    logging.disable(max(before, logging.INFO))
    try:
        yield
    finally:
        logging.disable(before)
