"""The command that follows a running plant."""

import signal
import sys
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from threadpoolctl import threadpool_limits
from typer import Argument, Option

from faultbank.alarms.addresses import NOTIFY, recipients
from faultbank.cli import console, options
from faultbank.core.errors import InputError, warn
from faultbank.core.retry import back_off
from faultbank.logs.formats.detect import is_database
from faultbank.logs.options import ReadOptions

if TYPE_CHECKING:
    from collections.abc import Callable

    import pandas as pd

    from faultbank.alarms.recorder import Recorder
    from faultbank.diagnosis.model import Model
    from faultbank.serving.live.source import Source
    from faultbank.serving.live.watcher import Watcher


@options.reads_logs
def watch(
    model: options.ModelArgument,
    source: Annotated[
        str,
        Argument(
            metavar="SOURCE",
            help="A growing CSV file, a database's URL, opc.tcp://HOST:PORT, or "
            "mqtt://HOST:PORT/TOPIC (or mqtts). A level + in the topic names the asset. "
            "Sparkplug B has the topic spBv1.0/GROUP/NODE.",
        ),
    ],
    reading: ReadOptions,
    tags: Annotated[
        Path | None, Option(metavar="FILE", help="A TOML table from signals to node ids or topics.")
    ] = None,
    state: Annotated[
        Path | None, Option(metavar="FILE", help="Note the progress here, and go on from it.")
    ] = None,
    store: options.Store = None,
    once: Annotated[
        bool, Option("--once", help="Judge the rows that are new, and end; for a scheduler.")
    ] = False,
    events: Annotated[
        bool, Option("--events", help="Write a row when an alarm begins, changes and ends.")
    ] = False,
    publish: Annotated[
        str | None, Option(metavar="mqtt://HOST:PORT/TOPIC", help="Also send each row, as JSON.")
    ] = None,
    every: Annotated[
        str | None,
        Option(metavar="STEP", help="How long a row of the model is, if its logs did not say."),
    ] = None,
    estimator: options.Estimator = None,
    per_fault: options.PerFault = False,
    expected: options.Expected = False,
) -> None:
    """Follow a running plant, and write a verdict for each new row as CSV, until stopped.

    Credentials come from the variables FAULTBANK_MQTT_* and FAULTBANK_OPCUA_*. With --store,
    notices go to the addresses in FAULTBANK_NOTIFY.

    Example: faultbank watch models/pump mqtt://localhost:1883/plant/pump --state pump.state
    """
    from faultbank.diagnosis.events import EventList
    from faultbank.diagnosis.model import load
    from faultbank.logs.write import csv_bytes
    from faultbank.serving.live.judge import Judge
    from faultbank.serving.live.pace import Pace
    from faultbank.serving.live.publisher import Publisher
    from faultbank.serving.live.state_file import StateFile
    from faultbank.serving.live.watcher import EventNews, Watcher

    if state and store:
        raise InputError("The store keeps the watcher's place. Leave --state out.")
    if recipients() and not store:
        warn(f"{NOTIFY} is set, but notices need --store.")
    loaded, header = load(model), True
    threadpool_limits(1)
    pace = Pace.of(loaded, every)
    choices = {"estimator": estimator or loaded.estimator, "per_fault": per_fault}
    unasked = [f"expected.{name}" for name in loaded.layout.outputs if store and not expected]

    def write(table: "pd.DataFrame") -> None:
        nonlocal header
        sys.stdout.buffer.write(csv_bytes(table, header))
        sys.stdout.buffer.flush()
        header = False

    def watcher() -> Watcher:
        opened = _source(source, loaded, tags, reading, pace.step * pace.unit)
        recorder = _recorder(store, loaded, opened.name, pace.gap, once) if store else None
        return Watcher(
            opened,
            Judge(loaded, opened, pace, reading, **choices, expected=expected or bool(store)),
            write,
            console.say,
            pace.silence,
            EventNews(EventList(loaded.monitor.faults)) if events else None,
            None if publish is None else Publisher(publish, opened),
            recorder or (StateFile(state, opened.name) if state else None),
            lambda verdicts: verdicts.drop(columns=unasked) if unasked else verdicts,
        )

    stop = threading.Event()
    before = {n: signal.signal(n, lambda *_: stop.set()) for n in (signal.SIGINT, signal.SIGTERM)}
    try:
        if store and not once:
            _through_outages(watcher, stop)
        else:
            watcher().run(stop.is_set, once)
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _through_outages(watcher: "Callable[[], Watcher]", stop: threading.Event) -> None:
    """After a store has failed, a new watcher goes on from what it had saved."""
    from faultbank.storage.database import Unavailable

    first = watcher()
    for turn, wait in enumerate(back_off()):
        try:
            (watcher() if turn else first).run(stop.is_set)
            return
        except Unavailable as error:
            if not first.has_saved:
                raise
            console.say(f"{error} Trying again.")
        if stop.wait(wait):
            return


def _recorder(store: str, model: "Model", source: str, gap: float, once: bool) -> "Recorder":
    from faultbank.alarms.recorder import Recorder
    from faultbank.alarms.store import Store

    return Recorder(Store(store, create=True), model, source, console.say, gap if once else None)


def _source(
    place: str, model: "Model", tags: Path | None, reading: ReadOptions, step: float
) -> "Source":
    from faultbank.serving.live.access import Address, read_tags
    from faultbank.serving.live.growing_file import GrowingFile
    from faultbank.serving.live.json_topics import JsonTopics
    from faultbank.serving.live.mqtt import VARIABLES, Mqtt
    from faultbank.serving.live.opcua import OpcUa
    from faultbank.serving.live.sparkplug import NAMESPACE, Sparkplug

    if not place.lower().startswith(("mqtt://", "mqtts://", "opc.tcp://")):
        if tags is not None:
            raise InputError("--tags is for OPC UA and MQTT. Columns go by their names.")
        if is_database(place):
            from faultbank.logs.formats.sql import SqlTable
            from faultbank.serving.live.growing_table import GrowingTable

            return GrowingTable(SqlTable(place, reading), model.layout, model.log_schema)
        return GrowingFile(Path(place), reading, model.layout, model.log_schema)
    signals = [*model.log_schema.columns, *model.log_schema.optional]
    places = {} if tags is None else read_tags(tags, signals, model.fleet is not None)
    if place.lower().startswith("opc.tcp://"):
        if model.fleet is not None and not all(tag.asset for tag in places):
            raise InputError(
                "For a fleet, --tags needs a table of nodes for each asset, as [pump-1]."
            )
        return OpcUa(place, model.log_schema.columns, places, step)
    address = Address.of(place, VARIABLES)
    if address.path.partition("/")[0] == NAMESPACE:
        return Mqtt(address, Sparkplug(address.path, signals, places, model.fleet is not None))
    return Mqtt(address, JsonTopics(address.path, signals, places, reading, model.layout.asset))
