"""Pages from templates. Everything is escaped, and every picture, style and script is inside the file."""

import base64
import math
from functools import cache
from typing import Any
from urllib.parse import quote

import jinja2

from hmt_bids import __version__

_ABSENT = "–"


def render(template: str, **content: Any) -> str:
    return _environment().get_template(template).render(version=__version__, **content)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hmt_bids.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"embedded": _embedded, "number": _number, "p_value": _p_value, "in_url": _in_url}
    return environment


def _embedded(image: bytes) -> str:
    return "data:image/webp;base64," + base64.b64encode(image).decode()


def _number(value: float | None, form: str) -> str:
    return _ABSENT if value is None or not math.isfinite(value) else format(value, form).replace("-", "−")


def _p_value(value: float) -> str:
    return "< 0.001" if value < 0.001 else _number(value, ".3f")


def _in_url(text: str) -> str:
    return quote(text, safe="")
