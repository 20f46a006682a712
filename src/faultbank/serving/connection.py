"""Closing the connections of clients that have stalled, which uvicorn would keep for ever."""

import asyncio
from typing import Any

from uvicorn.protocols.http.h11_impl import H11Protocol

PATIENCE = 10.0  # seconds between two looks; a client that is awaited at both must have moved on
_LEAST_BYTES = 1000


class ImpatientProtocol(H11Protocol):
    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self._received, self._unsent = 0, 0
        self._awaited: tuple[object] | None = None  # the request at the last look, if it was
        self._look()

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        self._received += len(data)
        super().data_received(data)

    def _look(self) -> None:
        cycle, unsent = self.cycle, self.transport.get_write_buffer_size()
        sending = cycle is not None and cycle.more_body and not self.flow.read_paused
        awaited = (
            (cycle,) if cycle is None or cycle.response_complete or sending or unsent else None
        )
        moved = self._received + abs(self._unsent - unsent) >= _LEAST_BYTES
        if awaited and awaited == self._awaited and not moved:
            self.transport.abort()
        self._awaited, self._received, self._unsent = awaited, 0, unsent
        self._timer: asyncio.TimerHandle = self.loop.call_later(PATIENCE, self._look)
