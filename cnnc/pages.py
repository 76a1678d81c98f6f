"""Writing an HTML page. Whatever its template is given is escaped."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from backends.atomic import replacing
from cnnc.figures import over_floor
from grammars.tooling import units

_FILTERS = {"duration": units.duration, "energy": units.energy, "over_floor": over_floor}


def write_html(
    path: Path,
    package: str,
    template: str,
    filters: Mapping[str, Callable[..., Any]],
    **values: Any,
) -> None:
    environment = Environment(
        loader=PackageLoader(package),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {**_FILTERS, **filters}
    page = environment.get_template(template).render(values)
    with replacing(path) as file:
        file.write(page.encode(errors="replace"))
