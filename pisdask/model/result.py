"""What a solve returns."""

from dataclasses import dataclass

from pisdask.arrays import Flags, Floats, Kernel, Rows

IMAGE = "image"  # the scene with its sky; NaN deep inside gaps, where no data see it
PREDICTION = "prediction"  # `H f + b`
ERROR = "error"  # the image's standard error
RESIDUAL = "residual"  # what the image leaves of the data, in standard deviations of their noise
COVERAGE = "coverage"  # how many of several images count in a pixel; it is known before the solve


@dataclass(frozen=True, eq=False)
class Listed(Rows):
    """Compact sources with their standard errors. `spreads[n, axis, axis]` is a covariance beyond a point's, in px².

    `pointness` is the probability of being a point, and `significance` the height over noise and clutter.
    """

    places: Kernel
    place_errors: Kernel
    fluxes: Kernel
    flux_errors: Kernel
    spreads: Kernel
    spread_errors: Kernel
    pointness: Kernel
    significance: Kernel
    blended: Flags


@dataclass(frozen=True, eq=False)
class Result:
    """`planes` lie on the view's grid, in photons.

    `history` has the objective at the start and after each step, and `listed` the sources, if those were asked for.
    """

    planes: dict[str, Floats]
    history: list[float]
    listed: Listed | None = None
