"""Studies as TOML files, and mistakes in them as messages that name the key."""

import copy
import dataclasses
import tomllib
import typing
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pydantic
import tomli_w

from faultbank.core.errors import InputError, listing, suggestion
from faultbank.estimators.own_settings import described
from faultbank.studies.study import Study

_LARGEST_FILE = 4_000_000
_IN_WHEEL = Path(__file__).with_name("built_in")
_BUILT_IN = _IN_WHEEL if _IN_WHEEL.is_dir() else Path(__file__).parents[3] / "pipelines"


def built_in_studies() -> list[str]:
    return sorted(path.stem for path in _BUILT_IN.glob("*.toml"))


def read_study(name: str, settings: Mapping[str, Any]) -> Study:
    """A TOML file or a built-in name, with `settings` such as {"dataset.runs": 100} on top."""
    path, values = _read_toml(name)
    for key, value in settings.items():
        _set(values, key, value)
    return build_study(values, name).anchored(path.parent)


def study_of_text(text: str, source: str) -> Study:
    try:
        return build_study(tomllib.loads(text), source)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{source} cannot be read as TOML: {error}.") from error


def read_equations(name: str) -> dict[str, Any]:
    """The [equations] of a study file or a built-in study, and its parameter faults."""
    values = _read_toml(name)[1]
    if "equations" not in values:
        raise InputError(f"{name} has no section [equations].")
    faults = values.get("faults", [])
    if not isinstance(faults, list) or not all(isinstance(fault, dict) for fault in faults):
        raise InputError(f"{name}: faults must be a list of tables, each under [[faults]].")
    own = [fault for fault in faults if "parameter" in (*fault, fault.get("kind"))]
    return {"equations": values["equations"], "faults": own}


def _read_toml(name: str) -> tuple[Path, dict[str, Any]]:
    path = Path(name)
    if not path.is_file():
        if name not in built_in_studies():
            raise InputError(
                f"There is no study file '{name}', and no built-in study of that name. "
                f"The built-in ones are {listing(built_in_studies())}."
            )
        path = _BUILT_IN / f"{name}.toml"
    if path.stat().st_size > _LARGEST_FILE:
        raise InputError(f"{name} is larger than {_LARGEST_FILE:,} bytes, the limit for a study.")
    try:
        content = path.read_bytes()
        encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        return path, {"name": path.stem} | tomllib.loads(content.decode(encoding))
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"{name} cannot be read as TOML in UTF-8: {error}.") from error


def fit_study(
    name: str,
    logs: dict[str, Any],
    fault: dict[str, Any],
    labelled: bool,
    rate: float,
    seed: int,
    settings: Mapping[str, Any],
    equations: Mapping[str, Any] | None = None,
    faults: Sequence[Mapping[str, Any]] = (),
) -> Study:
    """The study that the arguments of `fit` stand for. `faults` are taught beside `fault`."""
    only_recorded = labelled and fault["kind"] is None
    if only_recorded and (fault["size"] or fault["signals"]):
        raise InputError(
            "With --labelled or --labels, sensor faults are injected only if --fault-kind is given."
        )
    sensors = [] if only_recorded else [fault | {"kind": fault["kind"] or "bias"}]
    values = {"name": name, "seed": seed, "logs": logs, "alarms": {"rate": rate}}
    values["faults"] = [*sensors, *copy.deepcopy(faults)]
    if equations is not None:
        values["equations"] = copy.deepcopy(equations)
    for key, value in settings.items():
        _set(values, key, value)
    return build_study(values, "fit").anchored(Path.cwd())


def with_estimators(study: Study, given: Mapping[str, Any] | None) -> Study:
    """With objects from Python, which take the place of any that have their names."""
    if given is None:
        return study
    if not isinstance(given, Mapping):
        raise InputError('`estimators` maps a name to each, as in {"trees": classifier}.')
    values = {"logs": {}, "estimators": [described(*own) for own in given.items()]}
    new = [own.holding(given[own.name]) for own in build_study(values, "estimators").estimators]
    others = [own for own in study.estimators if own.name not in given]
    return study.model_copy(update={"estimators": (*others, *new)})


def with_flags(
    settings: Mapping[str, Any], seed: int | None, runs: int | None = None
) -> dict[str, Any]:
    flags = {"seed": seed, "dataset.runs": runs}
    return {**settings, **{key: value for key, value in flags.items() if value is not None}}


def parse_settings(assignments: Sequence[str]) -> dict[str, Any]:
    """KEY=VALUE texts, each value in TOML or a bare word."""
    settings = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(
                f"--set takes KEY=VALUE, such as dataset.runs=100, not '{assignment}'."
            )
        try:
            settings[key.strip()] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            settings[key.strip()] = text
    return settings


def build_study(values: dict[str, Any], source: str) -> Study:
    if isinstance(version := values.get("format"), int) and version > 1:
        raise InputError(f"{source} is a study of the newer format {version}. Upgrade faultbank.")
    try:
        return Study.model_validate(values)
    except pydantic.ValidationError as error:
        # A wrong item also makes its list look too short, which would only confuse.
        found = [e for e in error.errors() if e["type"] != "too_short"] or error.errors()
        problems = dict.fromkeys(_explained(problem, values) for problem in found)
        raise InputError(f"{source}: " + " ".join(list(problems)[:5])) from error


def study_text(study: Study) -> str:
    return tomli_w.dumps(study.as_plain())


def _set(values: dict[str, Any], key: str, value: Any) -> None:
    *path, last = key.split(".")
    section: Any = values
    try:
        for part in path:
            section = (
                section[int(part)] if isinstance(section, list) else section.setdefault(part, {})
            )
        section[int(last) if isinstance(section, list) else last] = value
    except (ValueError, IndexError, AttributeError, TypeError) as error:
        raise InputError(
            f"--set: the study has no place '{key}'. Items of a list count from 0: faults.0.size."
        ) from error


def _explained(problem: Any, values: dict[str, Any]) -> str:
    plant = values.get("plant")
    kind = plant.get("kind") if isinstance(plant, dict) else None
    # pydantic adds the member of a union to the place, which means nothing to a user.
    place = [
        p for p in problem["loc"] if p != kind and "[" not in str(p) and "-" not in str(p)[1:-1]
    ]
    if problem["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
        place = [p for p in problem["loc"] if p != kind]
        allowed = _allowed_keys(place[:-1], kind)
        return (
            f"'{'.'.join(map(str, place))}' is not a setting.{suggestion(str(place[-1]), allowed)} "
            f"Allowed there: {listing(allowed, 30)}."
        )
    message = problem["msg"].removeprefix("Value error, ").rstrip(".")
    given = "" if isinstance(problem["input"], dict) else f" (got {str(problem['input'])[:60]})"
    return f"{'.'.join(map(str, place))}{': ' if place else ''}{message}{given}."


def _allowed_keys(place: list[Any], kind: object) -> list[str]:
    section: Any = Study
    for key in (part for part in place if isinstance(part, str)):
        options = list(_sections(section.model_fields[key].annotation))
        tagged = [
            o
            for o in options
            if len(options) > 1 and kind in typing.get_args(o.model_fields["kind"].annotation)
        ]
        section = (tagged or options)[0]
    if dataclasses.is_dataclass(section):
        return [field.name for field in dataclasses.fields(section)]
    return [field.alias or name for name, field in section.model_fields.items()]


def _sections(annotation: Any) -> Iterator[Any]:
    if hasattr(annotation, "model_fields") or dataclasses.is_dataclass(annotation):
        yield annotation
    else:
        for part in typing.get_args(annotation):
            yield from _sections(part)
