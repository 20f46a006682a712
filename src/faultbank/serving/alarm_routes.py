"""A store's alarms over HTTP: as JSON for programs, and as pages for people."""

import datetime
from collections.abc import Callable
from typing import Annotated, Any, Literal
from urllib.parse import urlencode

from fastapi import APIRouter, Depends, FastAPI, Path, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import BaseModel, ConfigDict, Field, StringConstraints
from starlette.exceptions import HTTPException

from faultbank.alarms import overview
from faultbank.alarms.life import Alarm, Refused, date_of
from faultbank.alarms.schema import alarms
from faultbank.alarms.store import Store, alarms_where, changes_of
from faultbank.diagnosis.model import Model
from faultbank.faults.catalogue import meaning_of
from faultbank.logs.tidy.assets import asset_name
from faultbank.serving import messages
from faultbank.serving.access import is_from_another_site, names_another_host, wants_a_page
from faultbank.serving.guard import page, refusal, refusal_for
from faultbank.storage.database import Unavailable

Words = Annotated[str, StringConstraints(strip_whitespace=True, pattern=r"^[^\x00-\x1f]{1,200}$")]
Number = Annotated[int, Path(ge=0, lt=2**63)]


class Paging(BaseModel):
    model_config = ConfigDict(extra="forbid")

    state: Literal["new", "acknowledged", "shelved", "cleared", "closed"] | None = None
    asset: Words | None = None
    limit: int = Field(100, ge=1, le=1000)
    offset: int = Field(0, ge=0, lt=2**31)

    def of(self, connection: Any, *conditions: Any) -> tuple[list[Alarm], str | None]:
        """With the query of the next page, if there is one."""
        more = [alarms.c.state == self.state] if self.state else []
        more += [alarms.c.asset == asset_name(self.asset)] if self.asset else []
        found = alarms_where(
            connection, *conditions, *more, limit=self.limit + 1, offset=self.offset
        )
        following = self.model_dump(exclude_none=True) | {"offset": self.offset + self.limit}
        return found[: self.limit], f"?{urlencode(following)}" if found[self.limit :] else None


class Acknowledge(BaseModel):
    by: Words


class Shelve(Acknowledge):
    until: datetime.datetime = Field(description="ISO 8601, in UTC unless it says; or since 1970.")


class Close(Acknowledge):
    fault: Words = Field(description="A name, false-alarm, or: the plant has changed.")


def add_alarm_routes(app: FastAPI, store: Store, model: Model, hosts: tuple[str, ...]) -> None:
    def guard(request: Request) -> None:
        if hosts and names_another_host(request, hosts):
            raise HTTPException(403, "To serve under another name, set FAULTBANK_URL or a token.")
        if request.method != "POST":
            return
        if is_from_another_site(request):
            raise HTTPException(403, "A change must not come from another site.")
        if not request.headers.get("content-type", "").lower().startswith("application/json"):
            raise HTTPException(415, "Content-Type must be application/json.")

    router = APIRouter(dependencies=[Depends(guard)])
    app.add_exception_handler(Refused, lambda _, error: refusal(409, str(error)))
    app.add_exception_handler(
        Unavailable, lambda request, error: refusal_for(request, 503, str(error))
    )
    app.add_exception_handler(RequestValidationError, _invalid)

    def changed(number: int, change: Callable[[Alarm], None]) -> dict[str, Any]:
        with store.changing(number) as alarm:
            if alarm is None:
                raise HTTPException(404, "There is no such alarm.")
            change(alarm)
        return alarm.record()

    @router.get("/", include_in_schema=False)
    def first_page(request: Request) -> Response:
        paging = messages.parsed(Paging, dict(request.query_params))
        with store.reading() as connection:
            still_open = [] if paging.state or paging.asset else [alarms.c.urgency >= 1]
            found, following = paging.of(connection, *still_open)
            facts = overview.of_store(connection, found)
        return page(
            "alarms.html", "/", title=model.name, paging=paging, following=following, **facts
        )

    @router.get("/alarms")
    def listed(request: Request) -> dict[str, Any]:
        """The most urgent first. The query takes state, asset, limit and offset."""
        with store.reading() as connection:
            found, following = messages.parsed(Paging, dict(request.query_params)).of(connection)
        records = [alarm.record() for alarm in found]
        return {"alarms": records, "next": following and f"/alarms{following}"}

    @router.get("/alarms/{number}")
    def single(number: Number, request: Request) -> Response:
        """With its changes. A browser gets its page."""
        with store.reading() as connection:
            if not (found := alarms_where(connection, alarms.c.id == number)):
                raise HTTPException(404, "There is no such alarm.")
            changes = [
                own._asdict() | {"at": date_of(own.at)} for own in changes_of(connection, *found)
            ]
            if not wants_a_page(request):
                return JSONResponse(
                    found[0].record() | {"history": changes}, headers={"Vary": "Accept"}
                )
            facts = overview.of_alarm(connection, *found)
        return page("alarm.html", "/alarms/", changes=changes, faults=model.faults, **facts)

    @router.post("/alarms/{number}/acknowledge")
    def acknowledge(number: Number, body: Acknowledge) -> dict[str, Any]:
        """Someone has seen it."""
        return changed(number, lambda alarm: alarm.acknowledge(body.by))

    @router.post("/alarms/{number}/shelve")
    def shelve(number: Number, body: Shelve) -> dict[str, Any]:
        """It gives no notice until then."""
        until = body.until.replace(tzinfo=body.until.tzinfo or datetime.UTC).timestamp()
        return changed(number, lambda alarm: alarm.shelve(body.by, until))

    @router.post("/alarms/{number}/close")
    def close(number: Number, body: Close) -> dict[str, Any]:
        """Say what it was, for `faultbank update --store` to learn."""
        return changed(number, lambda alarm: alarm.close(body.by, meaning_of(body.fault)))

    app.include_router(router)


def _invalid(request: Request, error: Any) -> Response:
    causes = (f"{own['loc'][-1]}: {own['msg']}"[:300] for own in error.errors()[:3])
    return refusal_for(request, 400, "; ".join(causes) + ".")
