"""The routes. The server keeps no state of a diagnosis: the client carries it."""

import hmac
import json
from collections.abc import Callable
from importlib import metadata
from typing import TYPE_CHECKING, Any

from anyio import CapacityLimiter, to_thread
from fastapi import FastAPI, Request, Response
from fastapi.responses import HTMLResponse, PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic import BaseModel
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from faultbank.core.errors import InputError, listing
from faultbank.diagnosis.model import Model
from faultbank.serving import messages
from faultbank.serving.access import COOKIE, cookie_for, is_from_another_site
from faultbank.serving.guard import SIGN_IN, Guard, Metrics, page, refusal, refusal_for
from faultbank.serving.messages import Diagnose, Diagnosed, Invocation, Predictions, Query, Refusal
from faultbank.serving.service import LARGEST_BODY, Reply, Service

if TYPE_CHECKING:
    from faultbank.alarms.store import Store

_PROTOCOL = "3.16.0"  # the earliest MLflow that it is tested against
_LARGE_BODY = 1 << 20
_LONGEST_WARNINGS = 4000  # proxies refuse long headers
_INVOCATION_TYPES = "application/json", "text/csv", "application/vnd.apache.parquet"
_FILE = {"schema": {"type": "string", "format": "binary"}}


def create_app(
    model: Model,
    estimator: str | None = None,
    token: str | None = None,
    store: "Store | None" = None,
    hosts: tuple[str, ...] = (),
) -> FastAPI:
    """If `hosts` are given, alarms are served under those names alone."""
    metrics = Metrics()
    service = Service(model, estimator or model.estimator, metrics)
    app = FastAPI(
        title="faultbank",
        version=metadata.version("faultbank"),
        docs_url=None,  # FastAPI's viewers come from the internet
        redoc_url=None,
        responses={"4XX": {"model": Refusal, "description": "The message names the cause."}},
    )
    state_size = service.state_size
    app.add_middleware(Guard, token=token, largest_body=LARGEST_BODY + state_size, metrics=metrics)
    app.add_exception_handler(
        InputError, lambda request, error: refusal_for(request, 400, str(error))
    )
    app.add_exception_handler(ClientDisconnect, lambda *_: refusal(400, "The body was cut short."))
    app.add_exception_handler(HTTPException, _http_refusal)
    # Large requests queue apart, so that they neither hold up small ones nor fill the memory.
    small, large = CapacityLimiter(4), CapacityLimiter(1)

    async def answer(work: Callable[[bytes, Query], Reply], request: Request) -> Response:
        query, body = messages.parsed(Query, dict(request.query_params)), await request.body()
        queue = large if len(body) > _LARGE_BODY + state_size or work == service.report else small
        reply = await to_thread.run_sync(work, body, query, limiter=queue)
        warnings = json.dumps(" ".join(reply.warnings))[1:-1][:_LONGEST_WARNINGS].strip()
        headers = {"Faultbank-Warnings": warnings} if warnings else None
        return Response(reply.content, headers=headers, media_type=reply.media_type)

    @app.get("/health", response_class=PlainTextResponse)
    @app.get("/ping", response_class=PlainTextResponse)
    async def ping() -> str:
        """Whether the server is up. It needs no token."""
        return "\n"

    @app.get("/version", response_class=PlainTextResponse)
    def version() -> str:
        """That of MLflow, whose scoring protocol this server speaks."""
        try:
            return metadata.version("mlflow")
        except metadata.PackageNotFoundError:
            return _PROTOCOL

    @app.post("/diagnose", response_model=Diagnosed, openapi_extra=_takes(Diagnose))
    async def diagnose(request: Request) -> Response:
        """Verdicts for the next rows of a log. Send the reply's state with the rows that follow."""
        return await answer(service.diagnose, request)

    @app.post(
        "/invocations", response_model=Predictions, openapi_extra=_takes(Invocation, "text/csv")
    )
    async def invocations(request: Request) -> Response:
        """Verdicts for a whole log, by MLflow's scoring protocol."""
        kind = request.headers.get("content-type", "").partition(";")[0].strip().lower()
        if kind not in _INVOCATION_TYPES:
            return refusal(
                415, f"Content-Type must be one of {listing(_INVOCATION_TYPES)}, not '{kind}'."
            )
        return await answer(
            service.score_json if kind == "application/json" else service.score_file, request
        )

    @app.post(
        "/report",
        response_class=HTMLResponse,
        openapi_extra=_takes(None, "application/octet-stream"),
    )
    async def report(request: Request) -> Response:
        """The report on a log file of any format that faultbank reads."""
        if request.headers.get("content-type", "").startswith("multipart/"):
            return refusal(415, "Send the file itself as the body, as curl --data-binary does.")
        return await answer(service.report, request)

    @app.get("/metrics", response_class=PlainTextResponse)
    def prometheus() -> Response:
        """Counts and timings for Prometheus."""
        return Response(metrics.text(), media_type=CONTENT_TYPE_LATEST)

    @app.get("/docs", include_in_schema=False)
    def routes() -> Response:
        return page("routes.html", "/docs", paths=app.openapi()["paths"])

    @app.post(SIGN_IN, include_in_schema=False)
    async def sign_in(request: Request) -> Response:
        if is_from_another_site(request):
            return refusal(403, "Sign in on the server's own page.")
        given = await request.body()
        if token is None or not hmac.compare_digest(given.strip(), token.encode()):
            return refusal(403, "That is not the server's token.")
        secure = "https" in (request.url.scheme, request.headers.get("x-forwarded-proto"))
        reply = Response(status_code=204)
        reply.set_cookie(COOKIE, cookie_for(token), secure=secure, httponly=True, samesite="lax")
        return reply

    @app.get("/" if store is None else "/upload", response_class=HTMLResponse)
    def upload() -> str:
        """A page that shows the model and takes a log."""
        return service.page

    if store is not None:
        from faultbank.serving.alarm_routes import add_alarm_routes

        add_alarm_routes(app, store, model, hosts)

    return app


def _http_refusal(request: Request, error: Any) -> Response:
    reply = refusal_for(
        request,
        error.status_code,
        f"{request.method} {request.scope['path'][:100]}: {error.detail}",
    )
    reply.headers.update(error.headers or {})
    return reply


def _takes(body: type[BaseModel] | None, file_type: str | None = None) -> dict[str, Any]:
    """A route's OpenAPI description. Bodies are parsed off the event loop, not by FastAPI."""
    content = {file_type: _FILE} if file_type else {}
    if body is not None:
        schema = body.model_json_schema()
        content = {
            "application/json": {"schema": _inlined(schema, schema.pop("$defs", {}))}
        } | content
    fields = Query.model_json_schema()["properties"]
    parameters = [
        {"name": name, "in": "query", "schema": schema} for name, schema in fields.items()
    ]
    return {"requestBody": {"required": True, "content": content}, "parameters": parameters}


def _inlined(schema: Any, definitions: dict[str, Any]) -> Any:
    if isinstance(schema, list):
        return [_inlined(item, definitions) for item in schema]
    if not isinstance(schema, dict):
        return schema
    if "$ref" in schema:
        return _inlined(definitions[schema["$ref"].rpartition("/")[2]], definitions)
    return {key: _inlined(value, definitions) for key, value in schema.items()}
