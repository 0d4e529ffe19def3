"""What a solve returns."""

from dataclasses import dataclass

from pisdask.arrays import Floats
from pisdask.model.scene import CompactSources

IMAGE = "image"  # the scene with its sky; NaN deep inside gaps, where no data see it
PREDICTION = "prediction"  # `H f + b`


@dataclass(frozen=True, eq=False)
class Result:
    """`planes` lie on the view's grid, in photons.

    `history` has the objective at the start and after each step, if that was asked for.
    """

    planes: dict[str, Floats]
    sources: CompactSources | None
    history: list[float]
