"""What a report shows. Images are single planes, in the input's units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from pisdask.arrays import Floats, Kernel
from pisdask.psf.varying.overview import Sheet


@dataclass(frozen=True, eq=False)
class Crop:
    """A part at full resolution, which was restored once more in one piece."""

    title: str
    place: str
    before: Floats
    after: Floats
    residuals: Floats  # in standard deviations of the noise
    history: list[float]
    seam: float  # the largest difference between that restoration and the stored one, as a share of the peak
    clipped: int  # bright pixels that share the highest value
    error: Floats | None = None
    sources: Sequence[Sequence[float]] = ()  # y and x of those that a catalogue lists
    widths: dict[int, tuple[float, ...]] = field(default_factory=dict)  # by S/N, the FWHM of a point that was added


@dataclass(frozen=True, eq=False)
class StarMap:
    """A dot is a source's place in a box of 100 x 100, and the share by which it is wider than the PSF."""

    dots: list[tuple[float, float, float]]
    down: str


@dataclass(frozen=True, eq=False)
class ChannelEvidence:
    name: str
    kernel: Kernel
    widths: tuple[float, ...]  # its FWHM
    psf: str
    tuned: dict[str, Any]
    warnings: tuple[str, ...]
    before: Floats
    after: Floats
    sampled: bool  # whether the overview is a sheet of samples
    crops: list[Crop]
    sheet: Sheet | None  # of a PSF that varies
    stars: StarMap | None


@dataclass(frozen=True, eq=False)
class Fields:
    """The images that were combined. Each has an outline as SVG points, a line for its shift, and its fit.

    The shifts are drawn `magnified` times too long. `rows` are those of the images that are listed, by their numbers.
    """

    box: tuple[float, ...]
    outlines: list[tuple[str, str, float | None]]
    magnified: float
    rows: dict[int, dict[str, Any]]
    shading: Floats | None
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class Evidence:
    source: str
    output: str
    shape: str
    command: str
    run: dict[str, Any]  # the stored record
    channels: list[ChannelEvidence]
    channels_total: int
    advice: Callable[[bool], str]  # for residuals that are too high, or too low
    has_haze: bool
    fields: Fields | None
