"""The outcome of fitting a PSF to an image."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Fitted:
    """`spec` replaces the given PSF, or `stretch` widens it along each axis. With neither it stays as it is.

    `note` has each value with its error, and `of` marks the PSF that was given. `own` says that it is as wide as the
    image's points. A run's record stores it, so the names of its fields are part of that format.
    """

    spec: str | None = None
    stretch: tuple[float, ...] = ()
    note: str = ""
    own: bool = False
    of: str = ""
    unchanged: bool = False  # none was found, so that the channel is not restored


def stated(name: str, value: float, error: float, given: float | None = None, unit: str = "") -> str:
    """With as many decimals as the error needs."""
    decimals = min(max(math.ceil(-math.log10(max(error, 1e-9) / 2)), 0), 4)
    was = "" if given is None else f" (given {given:.4g})"
    return f"{name} {value:.{decimals}f} ± {error:.{decimals}f}{unit}{was}"
