"""What a job knows of the images that its input was made from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pisdask.inputs.digests import Digests
from pisdask.inputs.several.coadd_layers import Coadd
from pisdask.monitor.events import Note


@dataclass(frozen=True, eq=False)
class Origins:
    """`options` are those that concern the images, as a run stores them, and `sources` their files by option.

    `rows` say what was found of each image. `area` is that of the first one's pixel, in pixels of the grid.
    """

    coadd: Coadd
    options: dict[str, Any]
    sources: dict[str, Any]
    fingerprint: dict[str, Any]
    digests: Callable[[], dict[str, Digests]]
    marks: dict[str, dict[str, str]]
    rows: list[dict[str, Any]]
    notes: list[Note]
    warnings: list[str]
    area: float
