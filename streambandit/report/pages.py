"""Renders the templates: self-contained pages with no scripts, where users' text stays text."""

import math
import re
from functools import cache

import jinja2
from markupsafe import Markup

from streambandit import __version__
from streambandit.report import cluster_notes

# Control characters, lone surrogates, and the marks that reverse the direction of later text.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\u202a-\u202e\u2066-\u2069]")


def render(template: str, **context: object) -> str:
    """The page that a file of `templates/` makes of the context."""
    return _environment().get_template(template).render(context)


def figure(value: float | None, digits: int = 3) -> str:
    """A number to so many significant digits, with no exponent at everyday sizes.

    >>> figure(0.0023596), figure(12345.6), figure(0.5), figure(None)
    ('0.00236', '12,346', '0.500', '–')
    """
    if value is None or not math.isfinite(value):
        return "–"
    if value == 0:
        return "0"
    if not 1e-7 <= abs(value) < 1e15:
        return f"{value:.{digits}g}"
    decimals = max(0, digits - 1 - math.floor(math.log10(abs(value))))
    return f"{value:,.{decimals}f}"


def _visible(value: object) -> object:
    if isinstance(value, Markup) or not isinstance(value, str):
        return value
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], value)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("streambandit.report"),
        autoescape=True,
        finalize=_visible,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals["version"] = __version__
    environment.globals["notes"] = cluster_notes
    environment.filters["figure"] = figure
    environment.filters["count"] = "{:,.0f}".format
    environment.filters["percent"] = "{:.0%}".format
    return environment
