"""What a run is to measure besides the picture."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Aims:
    """`layers` are names of a result's planes. `listing` asks for the compact sources, and `linked` for shared ones.

    `beam` is the FWHM along each axis at which the noise is kept, or at which an error is judged.
    """

    beam: tuple[float, ...] = ()
    keep_noise: bool = False
    linked: bool = False
    layers: tuple[str, ...] = ()
    listing: bool = False
