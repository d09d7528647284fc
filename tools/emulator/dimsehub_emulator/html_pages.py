"""This module renders the HTML reports from the Jinja2 templates in `templates/`."""

from functools import cache

import jinja2

from dimsehub import __version__
from dimsehub.util.wording import count


def render_page(template: str, **values: object) -> str:
    """Render a template. Every value is escaped, and an unknown name is an error."""
    return _environment().get_template(template).render(values, version=__version__)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["thousands"] = lambda number: f"{number:,.0f}"
    environment.filters["counted"] = count
    return environment
