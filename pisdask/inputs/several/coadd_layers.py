"""The image that several amount to, as the layers of a mosaic that are made when they are read."""

import itertools
import math
import pickle
import threading
import uuid
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
from numpy.typing import NDArray

from pisdask import regions
from pisdask.calibration.diagnosis import KnownNoise
from pisdask.images.image import Image, Pixels
from pisdask.images.layout import Layout
from pisdask.images.sampling import even_parts
from pisdask.inputs.mosaic import CLIPPED, DATA, FLAGS, HIT, MISMATCHED, OUTSIDE, Decoder, Mosaic
from pisdask.joint.exposure import Exposure
from pisdask.joint.frame import Frame
from pisdask.joint.matching.alignment import Alignment
from pisdask.joint.merging.coadd import Coadder
from pisdask.joint.merging.coadd_noise import noise_of
from pisdask.joint.merging.common_psf import CommonPsf
from pisdask.model.result import COVERAGE, ERROR
from pisdask.regions import Region
from pisdask.storage.block_cache import BlockCache

_KIND = np.dtype([(DATA, "f4"), ("mask", "u1"), (ERROR, "f4"), (COVERAGE, "f4"), (FLAGS, "u1")])
_SIDES = {2: (512, 512), 3: (64, 128, 128)}  # of a block
_MARGINS_A_SIDE = 4
_KEPT_PIXELS = 2**25  # Tuning reads all of a smaller mosaic, so its blocks are kept for the tiles.
_latest = threading.local()


class Coadd:
    """`shared` says that all frames have one PSF. Blocks are kept in `folder`, or without one in memory."""

    def __init__(
        self,
        frames: Sequence[Frame],
        alignment: Alignment,
        layout: Layout,
        shared: bool,
        quorum: int,
        folder: Path | None,
    ) -> None:
        self.frames, self.alignment, self.layout = frames, alignment, layout
        shifts = np.array(alignment.shifts or [[0]])[:, None]
        self.bounds = np.array([own.placement.bounds for own in frames]) + shifts
        self._steps = np.max([own.placement.steps for own in frames], 0)
        self.coadders = {channel: self._coadder(channel, shared, quorum) for channel in alignment.levels}
        self._cache = BlockCache(folder) if math.prod(layout.shape) <= _KEPT_PIXELS else None
        self._name = uuid.uuid4().hex

    def _coadder(self, channel: int, shared: bool, quorum: int) -> Coadder:
        psfs = {own.psfs[channel] for own in self.frames}
        alike = shared or (len(psfs) == 1 and not any(own.psf.field for own in psfs))
        common = None if alike else CommonPsf(self.exposures(channel, range(len(self.frames))), self.layout.plane_shape)
        return Coadder(common, np.max([own.variances for own in psfs], 0), self._steps, quorum)

    def exposures(self, channel: int, numbers: Sequence[int]) -> list[Exposure]:
        return [self.alignment.exposure(self.frames[number], number, channel) for number in numbers]

    def noise(self, channel: int) -> KnownNoise | None:
        exposures = self.exposures(channel, range(len(self.frames)))
        return noise_of(self.coadders[channel], exposures, self.alignment.levels[channel].level)

    @cached_property
    def _packed(self) -> bytes:
        return zlib.compress(cloudpickle.dumps(vars(self)), 1)

    def __reduce__(self) -> tuple[Any, ...]:
        """Every task carries it, but each process packs or unpacks it only once."""
        return _unpacked, (self._packed,)

    def _blocks(self, channel: int, part: Region) -> list[Region]:
        """Those that `part` touches. None reaches across a node of the PSF, which spares it further solves."""
        coadder, shape, lines = self.coadders[channel], self.layout.plane_shape, []
        for axis, (side, margin, own) in enumerate(zip(_SIDES[len(shape)], coadder.margins, part, strict=True)):
            nodes = coadder.common.nodes[axis][1:-1].astype(int).tolist() if coadder.common else []
            cuts = (
                slice(low + cut.start, low + cut.stop)
                for low, high in itertools.pairwise([0, *nodes, shape[axis]])
                for cut in even_parts(high - low, max(side, _MARGINS_A_SIDE * margin))
            )
            lines.append([cut for cut in cuts if cut.start < own.stop and own.start < cut.stop])
        return list(itertools.product(*lines))

    def kept_blocks(self) -> list[tuple[int, int, Region]]:
        """For `keep`, by channel and plane."""
        whole, planes = regions.whole(self.layout.plane_shape), range(self.layout.planes if self._cache else 0)
        return [(channel, n, box) for channel in self.coadders for n in planes for box in self._blocks(channel, whole)]

    def keep(self, block: tuple[int, int, Region]) -> None:
        self._block(*block, block[2])

    def _block(self, channel: int, plane: int, box: Region, wanted: Region) -> NDArray[Any]:
        if not self._cache:
            return self._made(channel, plane, wanted)
        name = "-".join(map(str, (self._name, channel, plane, *(part.start for part in box))))
        return self._cache.get(name, partial(self._made, channel, plane, box))[regions.within(wanted, box)]

    def _made(self, channel: int, plane: int, box: Region) -> NDArray[Any]:
        coadder, levels = self.coadders[channel], self.alignment.levels[channel]
        low, high = np.array([(part.start, part.stop) for part in box]).T + np.outer(
            [-1, 1], coadder.margins + self._steps
        )
        near = np.flatnonzero(((self.bounds[:, 1] > low) & (self.bounds[:, 0] < high)).all(1))
        found, made = coadder(self.exposures(channel, near.tolist()), plane, box), np.empty(regions.extent(box), _KIND)
        good = found.coverage > 0
        made[DATA] = np.where(found.there | good, found.values * np.float64(levels.unit) + levels.level, np.nan)
        made[ERROR] = levels.unit / np.sqrt(np.where(good, found.weight, np.nan), dtype=float)
        made["mask"], made[COVERAGE] = found.there & ~good, found.coverage
        made[FLAGS] = found.clipped * CLIPPED + found.hit * HIT + ~found.inside * OUTSIDE + found.uneven * MISMATCHED
        return made

    def read(self, region: Region) -> NDArray[Any]:
        """All layers, as the fields of one array."""
        layout, made = self.layout, np.empty(regions.extent(region), _KIND)
        for one in regions.grid(made.shape, layout.expand(layout.plane_shape, 1)):
            own = regions.placed(one, region)
            channel, part = layout.channel_of(own), tuple(own[axis] for axis in layout.spatial)
            plane = int(
                np.ravel_multi_index(
                    [own[i].start for i in layout.other_axes], [layout.shape[i] for i in layout.other_axes]
                )
            )
            target = made[tuple(cut if axis in layout.spatial else cut.start for axis, cut in enumerate(one))]
            for box in self._blocks(channel, part):
                wanted = tuple(
                    slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(box, part, strict=True)
                )
                target[regions.within(wanted, part)] = self._block(channel, plane, box, wanted)
        return made

    def mosaic(self, blank: Image, file: Path | None) -> Mosaic:
        """`blank` describes it, and workers must see `file`."""
        names = _KIND.names or ()
        layers = tuple(replace(blank, pixels=_Layer(self, name, file)) for name in names)
        layers = (layers[0], *(replace(own, meta=type(own.meta)()) for own in layers[1:]))
        return Mosaic(layers, Decoder(self.layout, names, None, None))


@lru_cache(2)
def _unpacked(packed: bytes) -> Coadd:
    found = object.__new__(Coadd)
    vars(found).update(pickle.loads(zlib.decompress(packed)), _packed=packed)
    return found


@dataclass(frozen=True, eq=False)
class _Layer(Pixels):
    coadd: Coadd
    name: str
    path: Path | None

    def read(self, region: Region) -> NDArray[Any]:
        """A mosaic asks for its layers in turn, and they are made together."""
        key, held = (id(self.coadd), regions.describe_region(region)), vars(_latest).pop("held", None)
        made: NDArray[Any] = held[1] if held and held[0] == key and self.name != DATA else self.coadd.read(region)
        if self.name != FLAGS:
            _latest.held = key, made
        return made[self.name]
