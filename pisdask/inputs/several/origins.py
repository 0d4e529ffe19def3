"""What a job knows of the images that its input was made from."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from pisdask.inputs.several.coadd_layers import Coadd
from pisdask.monitor.events import Note

if TYPE_CHECKING:
    from pisdask.inputs.several.identity import Identity


@dataclass(frozen=True, eq=False)
class Origins:
    """`rows` say what was found of each image. `area` is that of the first one's pixel, in pixels of the grid."""

    coadd: Coadd
    identity: "Identity"
    marks: dict[str, dict[str, str]]
    rows: list[dict[str, Any]]
    notes: list[Note]
    warnings: list[str]
    area: float
