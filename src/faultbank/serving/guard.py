"""What stands before the routes: the token, the limit on a body's size, and the metrics."""

import base64
import contextlib
import hmac
import os
import time

from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest
from prometheus_client.multiprocess import MultiProcessCollector
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

METRICS_FOLDER = "PROMETHEUS_MULTIPROC_DIR"
_ERROR_CODES = {401: "UNAUTHENTICATED", 404: "ENDPOINT_NOT_FOUND"}  # as MLflow words them


def refusal(status: int, message: str) -> JSONResponse:
    code = _ERROR_CODES.get(status, "BAD_REQUEST")
    return JSONResponse({"error_code": code, "message": message}, status)


class Metrics:
    def __init__(self) -> None:
        self._registry = kept = CollectorRegistry()
        self.requests = Counter(
            "faultbank_requests", "Requests.", ["route", "status"], registry=kept
        )
        self.seconds = Histogram(
            "faultbank_request_seconds", "Time to answer.", ["route"], registry=kept
        )
        self.rows = Counter("faultbank_rows", "Verdicts given.", registry=kept)
        self.alarms = Counter("faultbank_alarms", "Verdicts with an alarm.", registry=kept)
        self.unjudged = Counter("faultbank_unjudged", "Rows that were not judged.", registry=kept)

    def text(self) -> bytes:
        """Summed over all workers, where there are several."""
        if METRICS_FOLDER not in os.environ:
            return generate_latest(self._registry)
        shared = CollectorRegistry()
        MultiProcessCollector(shared)  # type: ignore[no-untyped-call]
        return generate_latest(shared)


class Guard:
    def __init__(
        self, app: ASGIApp, token: str | None, largest_body: int, metrics: Metrics
    ) -> None:
        self._app, self._token, self._largest, self._metrics = app, token, largest_body, metrics
        self._too_large = (
            f"The body is larger than {largest_body:,} bytes. Send fewer rows at a time."
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        started, received = time.perf_counter(), 0

        async def limited() -> Message:
            """For a body that does not announce its length."""
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > self._largest:
                raise HTTPException(413, self._too_large)
            return message

        async def counted(message: Message) -> None:
            if message["type"] == "http.response.start":
                route = getattr(scope.get("route"), "path", "other")
                self._metrics.requests.labels(route, message["status"]).inc()
                self._metrics.seconds.labels(route).observe(time.perf_counter() - started)
            await send(message)

        await (self._refused(scope) or self._app)(scope, limited, counted)

    def _refused(self, scope: Scope) -> JSONResponse | None:
        headers = Headers(scope=scope)
        if scope["path"] not in ("/ping", "/health") and not self._admits(
            headers.get("authorization", "")
        ):
            reply = refusal(
                401, "Send the server's token in the header Authorization: Bearer TOKEN."
            )
            reply.headers.append("WWW-Authenticate", "Bearer")
            reply.headers.append("WWW-Authenticate", 'Basic realm="faultbank"')
            return reply
        if int(headers.get("content-length", 0)) > self._largest:
            return refusal(413, self._too_large)
        return None

    def _admits(self, authorization: str) -> bool:
        """A browser cannot send a bearer token, so the token also serves as any user's password."""
        if self._token is None:
            return True
        scheme, _, credentials = authorization.encode("latin-1").partition(b" ")
        given = credentials.strip() if scheme.lower() == b"bearer" else b""
        if scheme.lower() == b"basic":
            with contextlib.suppress(ValueError):
                given = base64.b64decode(credentials).partition(b":")[2]
        return hmac.compare_digest(given, self._token.encode())
