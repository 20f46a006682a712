"""The tables of a store. Times are seconds since 1970."""

import uuid
from collections.abc import Callable

import sqlalchemy as sa
from sqlalchemy import JSON, Boolean, Column, Double, Index, Integer, LargeBinary, Table, Text

from faultbank.core.errors import InputError

TABLES = sa.MetaData()
# For each version after the first, the step that leads to it. A released one never changes.
MIGRATIONS: list[Callable[[sa.Connection], None]] = []


def _id() -> Column[int]:
    return Column("id", sa.BigInteger().with_variant(Integer, "sqlite"), primary_key=True)


about = Table("faultbank_store", TABLES, Column("version", Integer), Column("name", Text))
watchers = Table(
    "faultbank_watchers",
    TABLES,
    _id(),
    Column("source", Text, unique=True),
    Column("plant", Text),  # its model's name
    Column("owner", Text),  # the one process that may write
    Column("heard_at", Double),
    Column("delivered_at", Double),
    Column("due_at", Double),  # after which it counts as stopped
)
# Apart from the watcher's row, which is small and written often.
places = Table(
    "faultbank_places",
    TABLES,
    Column("watcher", sa.ForeignKey(watchers.c.id), primary_key=True),
    Column("state", Text),
    Column("recorder", Text),
)
alarms = Table(  # as `Alarm`
    "faultbank_alarms",
    TABLES,
    _id(),
    Column("watcher", sa.ForeignKey(watchers.c.id)),
    Column("asset", Text),
    Column("place", Text),
    Column("fault", Text),
    Column("state", Text),
    Column("active", Boolean),
    Column("followed", Boolean),
    Column("urgency", Double),
    Column("severity", Double),
    Column("text", Text),
    Column("event", JSON),
    Column("course", JSON),
    Column("raised_at", Double),
    Column("shelved_until", Double),
    Column("closed_as", Text),
    Index("faultbank_alarms_by_urgency", "urgency", "id"),
    Index("faultbank_alarms_by_state", "state", "shelved_until"),
    Index("faultbank_alarms_by_asset", "asset"),
    Index("faultbank_alarms_by_place", "watcher", "place", "id"),
    Index("faultbank_alarms_followed", "watcher", "followed"),
)
changes = Table(
    "faultbank_changes",
    TABLES,
    _id(),
    Column("alarm", sa.ForeignKey(alarms.c.id), index=True),
    Column("at", Double),
    Column("by", Text),
    Column("what", Text),
    Column("state", Text),
    Column("detail", Text),
)
history = Table(
    "faultbank_history",
    TABLES,
    _id(),
    Column("watcher", sa.ForeignKey(watchers.c.id)),
    Column("alarm", sa.ForeignKey(alarms.c.id), index=True),  # none for a watcher's latest rows
    Column("rows", Integer),
    Column("until", Integer),  # rows that its alarm had had by the end of these
    Column("numbers", LargeBinary),  # little-endian doubles, row by row
)
notices = Table(
    "faultbank_notices",
    TABLES,
    _id(),
    Column("address", Text),  # a digest, since the address holds secrets
    Column("alarm", sa.ForeignKey(alarms.c.id), index=True),
    Column("kind", Text),
    Column("content", JSON),
    Column("made_at", Double),
    Column("due_at", Double, index=True),
)


def bring_up_to_date(connection: sa.Connection, name: str) -> str:
    """Create or migrate the tables. It returns the name that tells this store from any other."""
    newest = 1 + len(MIGRATIONS)
    if not sa.inspect(connection).has_table(about.name):
        TABLES.create_all(connection)
        connection.execute(about.insert().values(version=newest, name=uuid.uuid4().hex))
    version, own_name = connection.execute(about.select()).one()
    if version > newest:
        raise InputError(f"{name} is a store of a newer version, {version}. Upgrade faultbank.")
    for step in MIGRATIONS[version - 1 :]:
        step(connection)
        connection.execute(about.update().values(version=about.c.version + 1))
    return str(own_name)
