"""A channel's stripes: named from a few pieces of it, and measured on blocks that cross every line."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pisdask.arrays import Floats, Kernel
from pisdask.calibration.detector.steps import Steps, may_differ
from pisdask.calibration.detector.stripes import AXES, SLIGHT, STRETCHES, Profile, are_striped, measured
from pisdask.calibration.flaws.screening import Flaws
from pisdask.calibration.noise.camera import rounded
from pisdask.calibration.patch import Patch, Photometry
from pisdask.calibration.survey import Mapper, Reader
from pisdask.images import sampling
from pisdask.images.sampling import Block
from pisdask.regions import Shape

_PIXELS = 2**19  # in which stripes are looked for
_SHORT = 64  # pixels
_HARMFUL = 1 / 3  # of a pixel's noise: stripes that are worth a warning


@dataclass(frozen=True, eq=False)
class Crossing:
    """A channel with `planes` of `shape`, and the blocks of its survey. Only those can be read of a `lazy` one."""

    read: Reader
    planes: int
    shape: Shape
    cell: Shape
    mapper: Mapper
    lazy: bool = False

    def profile(self, flaws: Flaws, photometry: Photometry, psf: Kernel, axis: int) -> Profile | None:
        """None unless they cross every line."""
        blocks = (sampling.blocks if self.lazy else partial(sampling.crossing, axis))(
            self.planes, self.shape, self.cell
        )
        strips = sorted({(region[axis].start, region[axis].stop) for _, region in blocks})
        if sum(stop - start for start, stop in strips) != self.shape[axis]:
            return None
        # Stripes that change from block to block must show as scatter, so a block is cut no more than is needed.
        stretches = -(-STRETCHES * len(strips) // len(blocks))
        found = self.mapper(partial(_steps_in, self.read, flaws, photometry, psf, axis, stretches), blocks)
        added, scaled = np.zeros((2, self.shape[axis]))
        for start, stop in strips:
            own = [one for one, (_, box) in zip(found, blocks, strict=True) if one and box[axis].start == start]
            if own:
                added[start:stop], scaled[start:stop] = measured(Steps.joined(own), psf, axis)
        lines = (tuple(rounded(value, 4) for value in line) * bool(line.any()) for line in (added, scaled))
        return Profile(*lines) if added.any() else None


def _steps_in(
    read: Reader, flaws: Flaws, photometry: Photometry, psf: Kernel, axis: int, stretches: int, block: Block
) -> Steps | None:
    return Steps.of(flaws.screen(read(*block), photometry, psf).patch.values, axis, stretches)


def destriped(sample: Sequence[Patch], flaws: Flaws, photometry: Photometry, psf: Kernel, crossing: Crossing) -> Flaws:
    """With the stripes that are fixed."""
    for name, axis in AXES.items():
        if _show_stripes(_few(sample), psf, axis, SLIGHT):
            flaws = replace(flaws, **{name: crossing.profile(flaws, photometry, psf, axis)})  # type: ignore[arg-type]
    return flaws


def still_striped(screened: Sequence[Patch], psf: Kernel) -> list[str]:
    """Which of rows and columns have stripes over short stretches, as the fields of a stitched mosaic do."""

    def bands(along: int) -> list[Floats]:
        return [band for own in _few(screened) for band in np.array_split(own, own.shape[along] // _SHORT or 1, along)]

    return [name for name, axis in AXES.items() if _show_stripes(bands(-3 - axis), psf, axis, _HARMFUL)]


def _few(pieces: Sequence[Patch]) -> list[Floats]:
    """An exposure map may hold the stripes itself, so none are looked for beside one."""
    sizes = np.cumsum([piece.values.size for piece in pieces])
    return [own.values for own in pieces[: int(np.searchsorted(sizes, _PIXELS)) + 1] if own.exposure is None]


def _show_stripes(pieces: Sequence[Floats], psf: Kernel, axis: int, share: float) -> bool:
    found = (Steps.of(own, axis, STRETCHES) for own in pieces)
    return may_differ(pieces, axis) and are_striped(list(filter(None, found)), psf, axis, share)
