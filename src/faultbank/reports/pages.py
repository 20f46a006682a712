"""What all plots and pages share. A page is one file that needs no network."""

import base64
import io
from functools import cache
from typing import Any, NamedTuple

import jinja2
import matplotlib
from matplotlib.figure import Figure

from faultbank.diagnosis.sentences import duration, number, percent

BLUE, ORANGE, GREY, RED = "#1f6feb", "#e8710a", "#6e7781", "#cf222e"
ESTIMATOR_COLOURS = {
    "mlp": BLUE,
    "glr": ORANGE,
    "threshold": "#1a7f37",
    "window_glr": RED,
    "pca": GREY,
    "aakr": "#0598bc",
    "nbm": "#9a6700",
    "raw_classifier": "#8250df",
    "residual_classifier": "#bf3989",
}
_WIDE, _NARROW = 8.0, 4.6  # inches


def figure(rows: int, columns: int, height: float, **sharing: Any) -> tuple[Figure, Any]:
    """A figure and its axes (rows, columns), without pyplot and its global state."""
    made = Figure(figsize=(_WIDE, height), layout="constrained")
    axes = made.subplots(rows, columns, squeeze=False, **sharing)
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
        axis.tick_params(labelsize=9)
    return made, axes


def plain(name: object, longest: int = 32) -> str:
    """A user's name as a label: short, and never taken for a formula."""
    text = str(name)
    return (text if len(text) <= longest else text[: longest - 1] + "…").replace("$", r"\$")


def colours(count: int) -> list[Any]:
    palette = matplotlib.colormaps["tab10" if count <= 10 else "tab20"]
    return [palette(index % palette.N) for index in range(count)]


def png(made: Figure) -> bytes:
    file = io.BytesIO()
    made.savefig(
        file, format="png", dpi=120, metadata={"Software": None}, pil_kwargs={"compress_level": 3}
    )
    return file.getvalue()


class Pictures(NamedTuple):
    wide: bytes
    narrow: bytes  # for a phone, on which the latest rows must show without scrolling


def pictures(made: Figure) -> Pictures:
    wide = png(made)
    made.set_figwidth(_NARROW)
    return Pictures(wide, png(made))


def render(template: str, **values: Any) -> str:
    return _templates().get_template(template).render(**values)


@cache
def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("faultbank.reports")
    templates = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    templates.filters["base64"] = lambda picture: base64.b64encode(picture).decode()
    templates.globals |= {"percent": percent, "number": number, "duration": duration}
    return templates
