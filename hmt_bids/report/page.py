"""Pages from templates. Everything is escaped, and every picture, style and script is inside the file."""

import base64
import math
import re
from functools import cache
from typing import Any
from urllib.parse import quote

import jinja2

from hmt_bids import __version__
from hmt_bids.confounds.verdict import LEVELS

_ABSENT = "–"
_MAPS_IN_FULL = 24


def render(template: str, n_maps: int = 0, **content: Any) -> str:
    """A page with many maps holds less of each, so that it can still be mailed."""
    seen: set[str] = set()

    def first_time(key: str) -> bool:
        is_new = key not in seen
        seen.add(key)
        return is_new

    least_z = 1.5 if n_maps <= _MAPS_IN_FULL else 3.0
    return (
        _environment()
        .get_template(template)
        .render(version=__version__, levels=LEVELS, first_time=first_time, least_z=least_z, **content)
    )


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
    environment.tests["matching"] = lambda text, pattern: bool(re.fullmatch(pattern, text))
    return environment


def _embedded(image: bytes) -> str:
    return "data:image/webp;base64," + base64.b64encode(image).decode()


def _number(value: float | None, form: str) -> str:
    return _ABSENT if value is None or not math.isfinite(value) else format(value, form).replace("-", "−")


def _p_value(value: float) -> str:
    return "< 0.001" if value < 0.001 else _number(value, ".3f")


def _in_url(text: str) -> str:
    return quote(text, safe="")
