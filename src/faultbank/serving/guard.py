"""What stands before the routes: the token, the limit on a body's size, and the metrics."""

import os
import time

from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest
from prometheus_client.multiprocess import MultiProcessCollector
from starlette.exceptions import HTTPException
from starlette.requests import HTTPConnection
from starlette.responses import HTMLResponse, JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from faultbank.serving.access import has_token, wants_a_page

SIGN_IN = "/sign-in"
METRICS_FOLDER = "PROMETHEUS_MULTIPROC_DIR"
_ERROR_CODES = {
    401: "UNAUTHENTICATED",
    403: "PERMISSION_DENIED",
    404: "ENDPOINT_NOT_FOUND",
    503: "TEMPORARILY_UNAVAILABLE",
}  # as MLflow words them


def refusal(status: int, message: str) -> JSONResponse:
    code = _ERROR_CODES.get(status, "BAD_REQUEST")
    return JSONResponse({"error_code": code, "message": message}, status)


def refusal_for(request: HTTPConnection, status: int, message: str) -> Response:
    """A person who has followed a link gets a page."""
    if request.scope["method"] == "GET" and wants_a_page(request):
        return page("refusal.html", request.scope["path"], status, code=status, message=message)
    return refusal(status, message)


def page(template: str, path: str, status: int = 200, **values: object) -> HTMLResponse:
    """Its links are relative, so that a proxy may serve it below a prefix."""
    from faultbank.reports.pages import render

    text = render(template, root="../" * (path.count("/") - 1) or "./", **values)
    # No other site may frame it, to have its buttons pressed.
    headers = {"Content-Security-Policy": "frame-ancestors 'self'", "Cache-Control": "no-store"}
    return HTMLResponse(text, status, headers)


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

    def _refused(self, scope: Scope) -> Response | None:
        request, path = HTTPConnection(scope), scope["path"]
        is_open = self._token is None or path in ("/ping", "/health", SIGN_IN)
        if not (is_open or has_token(request, self._token or "")):
            reply: Response = refusal(
                401, "Send the server's token in the header Authorization: Bearer TOKEN."
            )
            was_wrong = "authorization" in request.headers
            if wants_a_page(request):
                reply = page("sign_in.html", path, 401, was_wrong=was_wrong)
            reply.headers.append("WWW-Authenticate", "Bearer")
            if not (was_wrong and wants_a_page(request)):  # or a browser asks again without a word
                reply.headers.append("WWW-Authenticate", 'Basic realm="faultbank"')
            return reply
        if int(request.headers.get("content-length", 0)) > self._largest:
            return refusal(413, self._too_large)
        return None
