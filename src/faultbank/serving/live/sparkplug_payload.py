"""The bytes of a Sparkplug B message as metrics. The numbers are those of Sparkplug 3.0."""

import zlib
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

from faultbank.core.errors import InputError
from faultbank.core.lazy import extra
from faultbank.logs.tidy.quality import is_stale_or_forced

# Of each message, the fields that are read. Text is taken as bytes, which cannot be invalid.
_FIELDS = {
    "Payload": "1 timestamp uint64, 2 metrics Metric[], 3 seq uint64, 4 uuid bytes, 5 body bytes",
    "Metric": "1 name bytes, 2 alias uint64, 3 timestamp uint64, 4 datatype uint32, "
    "5 is_historical bool, 7 is_null bool, 9 properties Properties, 10 int_value uint32, "
    "11 long_value uint64, 12 float_value float, 13 double_value double, 14 boolean_value bool, "
    "15 string_value bytes, 18 template_value Template",
    "Template": "2 metrics Metric[], 5 is_definition bool",
    "Properties": "1 keys bytes[], 2 values Property[]",
    "Property": "3 int_value uint32, 4 long_value uint64",
}
_VALUES = "int_value", "long_value", "float_value", "double_value", "boolean_value", "string_value"
_SIGNED_BITS = {1: 8, 2: 16, 3: 32, 4: 64}  # by datatype; they are sent as unsigned
_GOOD = 192  # the property Quality; 0 is bad and 500 stale
_COMPRESSED = b"SPBV1.0_COMPRESSED"
_LARGEST = 1 << 24  # bytes, unpacked


class Metric(NamedTuple):
    name: str  # empty where only the alias is sent
    aliases: tuple[str, ...]  # its own; and for a template's member, the instance's with its name
    datatype: int  # 0 where it is left out, as it may be after the birth
    time: float | None  # seconds since 1970
    value: float | str | None  # None if it is null, or its quality is not good
    historical: bool


class Payload(NamedTuple):
    time: float | None
    sequence: int | None
    metrics: list[Metric]


def decoded(content: bytes) -> Payload:
    errors = extra("google.protobuf.message", "mqtt")
    try:
        payload = _payload_class().FromString(content)
        if payload.uuid == _COMPRESSED:  # by DEFLATE or gzip, which tell themselves apart
            body = zlib.decompressobj(zlib.MAX_WBITS | 32).decompress(payload.body, _LARGEST)
            payload = _payload_class().FromString(body)
    except (errors.DecodeError, zlib.error) as error:
        raise InputError("It is no Sparkplug B payload.") from error
    sequence = payload.seq if payload.HasField("seq") else None
    return Payload(payload.timestamp / 1000 or None, sequence, [*_metrics(payload, "", (), None)])


def signed(value: int, datatype: int) -> int:
    if (bits := _SIGNED_BITS.get(datatype)) is None:
        return value
    return int((value + 2 ** (bits - 1)) % 2**bits - 2 ** (bits - 1))


def _metrics(
    owner: Any, prefix: str | None, owners: tuple[str, ...], time: float | None
) -> Iterator[Metric]:
    """The members of a template are called INSTANCE/MEMBER. A `prefix` of None is not known."""
    for metric in owner.metrics:
        own, when = metric.name.decode(errors="replace"), metric.timestamp / 1000 or time
        name = prefix + own if prefix is not None and own else ""
        aliases = (*[str(metric.alias)] * metric.HasField("alias"), *(f"{k}/{own}" for k in owners))
        if metric.HasField("template_value"):
            if not metric.template_value.is_definition:
                yield from _metrics(
                    metric.template_value, f"{name}/" if name else None, aliases, when
                )
            continue
        value = next((getattr(metric, key) for key in _VALUES if metric.HasField(key)), None)
        properties = zip(metric.properties.keys, metric.properties.values, strict=False)
        qualities = (p.int_value or p.long_value for k, p in properties if k.lower() == b"quality")
        quality = next(qualities, _GOOD) & 0xFFFF
        if metric.is_null or quality not in range(_GOOD, 256) or is_stale_or_forced(str(quality)):
            value = None
        value = value.decode(errors="replace") if isinstance(value, bytes) else value
        yield Metric(name, aliases, metric.datatype, when, value, metric.is_historical)


@cache
def _payload_class() -> Any:
    descriptors, descriptor_pool, message_factory = (
        extra(f"google.protobuf.{name}", "mqtt")
        for name in ("descriptor_pb2", "descriptor_pool", "message_factory")
    )
    file, kinds = (
        descriptors.FileDescriptorProto(name="sparkplug"),
        descriptors.FieldDescriptorProto,
    )
    for title, fields in _FIELDS.items():
        message = file.message_type.add(name=title)
        for number, name, spelt in map(str.split, fields.split(",")):
            kind = spelt.removesuffix("[]")
            field = message.field.add(name=name, number=int(number))
            field.label = kinds.LABEL_OPTIONAL if kind == spelt else kinds.LABEL_REPEATED
            if kind in _FIELDS:
                field.type, field.type_name = kinds.TYPE_MESSAGE, f".{kind}"
            else:
                field.type = getattr(kinds, f"TYPE_{kind.upper()}")
    (pool := descriptor_pool.DescriptorPool()).Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Payload"))
