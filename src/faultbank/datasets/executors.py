"""Where independent pieces of work run: on this machine's cores, or on a Dask cluster."""

import collections
import contextlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from faultbank.core.errors import InputError, warn
from faultbank.core.numerics import core_count
from faultbank.datasets.run import Subject

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")
Report = Callable[[str, int, int], None]  # a stage's name, the steps done, the steps in all
_CONNECT_SECONDS = 15
_PATIENCE_SECONDS = 3
_WORTH_THREADS = 3000  # readings of outputs in a run


@dataclass(frozen=True)
class Executor:
    client: Any = None  # a distributed.Client, or None for threads
    report: Report = lambda stage, done, total: None
    threads: int | None = None  # default: one for each core

    def map(
        self,
        stage: str,
        work: Callable[[Shared, Item], Result],
        shared: Shared,
        items: Iterable[Item],
    ) -> Iterator[Result]:
        """`work(shared, item)` for each item, in order. Few results wait, so memory stays flat."""
        listed = list(items)
        self.report(stage, 0, len(listed))
        with self._submitter(work, shared) as (submit, ahead):
            pending = collections.deque(submit(item) for item in listed[:ahead])
            for done in range(len(listed)):
                result = self._result(pending.popleft())
                pending.extend(submit(item) for item in listed[done + ahead : done + ahead + 1])
                self.report(stage, done + 1, len(listed))
                yield result

    def suited_to(self, subject: Subject) -> "Executor":
        """A short run takes more time in Python than in kernels, and threads then only contend."""
        outputs = subject.layout.width * len(subject.layout.outputs)
        return replace(self, threads=1) if subject.rows * outputs < _WORTH_THREADS else self

    def _result(self, future: Any) -> Any:
        """A cluster may start without workers, or lose them. The user is told while we wait."""
        while self.client is not None and not future.done():
            with contextlib.suppress(TimeoutError):
                return future.result(timeout=_PATIENCE_SECONDS)
            if not self.client.nthreads():
                address = self.client.scheduler.address
                warn(f"The Dask scheduler has no workers. Waiting for `dask worker {address}`.")
        return future.result()

    @contextlib.contextmanager
    def _submitter(
        self, work: Callable[..., Any], shared: Any
    ) -> Iterator[tuple[Callable[[Any], Any], int]]:
        """A function from an item to its future, and how many items to submit ahead."""
        if self.client is not None:
            # A task, not scattered data: Dask can then make it again if its worker dies.
            held = self.client.submit(_opened, _Sealed(shared), pure=False)
            threads = sum(self.client.nthreads().values())
            yield partial(self.client.submit, work, held, pure=False), 4 * max(threads, 2)
            return
        threads = self.threads or core_count()
        pool = ThreadPoolExecutor(threads)
        try:
            with threadpool_limits(1):  # the cores are taken by the pieces
                yield partial(pool.submit, work, shared), threads + 1
        finally:
            pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def connect(scheduler: str | None, report: Report) -> Iterator[Executor]:
    if scheduler is None:
        yield Executor(None, report)
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            "--scheduler needs Dask. Install faultbank with its extra [dask]."
        ) from error
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler}: {error}. Start one with `dask scheduler`."
        ) from error
    with client:
        yield Executor(client, report)


class _Sealed:
    """Keeps Dask from searching a large argument for tasks."""

    def __init__(self, content: object) -> None:
        self.content = content


def _opened(sealed: _Sealed) -> object:
    return sealed.content
