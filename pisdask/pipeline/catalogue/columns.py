"""The catalogue's columns, from the rows that the tiles made. `docs/photometry.md` describes them."""

import re
import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from pisdask.formats.tables.column import Column
from pisdask.images.image import Image
from pisdask.inputs.job import Job
from pisdask.pipeline.catalogue.rows import Table, row_type

_IN_PIXELS = ("size", "size_error", "size_z", "size_z_error")


class Columns:
    """Places count from the first pixel of the output, which `image` describes. `lines` are coordinates by axis."""

    def __init__(self, job: Job, image: Image | None = None, lines: Mapping[str, Column] | None = None) -> None:
        self._layout, self._image, self._lines = job.layout, image or job.mosaic.image.cropped(job.region), lines or {}
        self._corner = np.array([part.start for part in job.region])

    def empty(self) -> list[Column]:
        return self(np.zeros(0, row_type(self._layout)))

    def __call__(self, rows: Table) -> list[Column]:
        image, spatial = self._image, self._layout.spatial
        places = dict(zip(image.axes, (rows["place"] - self._corner).T, strict=True))
        blurred = [image.axes[axis] for axis in spatial]
        others = [axis for axis in image.axes if axis not in blurred and image.length(axis) > 1]
        columns = [Column("id", rows["source"])]
        columns += [Column(re.sub(r"\W", "_", axis), np.rint(places[axis]).astype(np.int64)) for axis in others]
        if "c" in places and any(names := [own.name or "" for own in image.meta.channels]):
            columns.append(Column("channel", np.array(names)[np.rint(places["c"]).astype(np.intp)]))
        columns += [Column(axis, places[axis], "pix") for axis in blurred]
        columns += [
            Column(f"{axis}_error", own, "pix") for axis, own in zip(blurred, rows["place_error"].T, strict=True)
        ]
        columns += self._on_sky(places) or self._on_stage(places)
        if self._lines:
            columns += self._on_lines({axis: places[axis] for axis in blurred}, {own.name for own in columns})
        units = (
            dict.fromkeys(_IN_PIXELS, "pix") | {"angle": "deg"} | dict.fromkeys(("flux", "flux_error"), image.meta.unit)
        )
        return columns + [Column(name, rows[name], units.get(name)) for name in (rows.dtype.names or ())[3:]]

    @cached_property
    def _world(self) -> Any:
        if (meta := self._image.meta).fits_header is None:
            return None
        from pisdask.images.wcs import world_in  # astropy takes half a second to import

        return world_in(meta)

    def _on_sky(self, places: dict[str, Any]) -> list[Column]:
        if (world := self._world) is None:
            return []
        axes, zeros = self._image.meta.fits_axes[::-1], np.zeros_like(places["x"])
        pixels = [places.get(axes[n], zeros) if n < len(axes) else zeros for n in range(world.naxis)]
        with warnings.catch_warnings(action="ignore"):
            found = world.all_pix2world(*pixels, 0)
        kinds = (world.wcs.lngtyp, world.wcs.lng), (world.wcs.lattyp, world.wcs.lat)
        return [Column(kind.strip("- ").lower(), found[axis], "deg") for kind, axis in kinds]

    def _on_lines(self, places: dict[str, Any], taken: set[str]) -> list[Column]:
        """Those that are no even steps of length. A source may lie up to half a pixel beyond their ends."""
        from scipy.interpolate import make_interp_spline  # few runs need it

        columns = []
        for axis, at in places.items():
            if (line := self._lines.get(axis)) and len(line.values) > 1 and f"{axis}_um" not in taken:
                values = make_interp_spline(np.arange(len(line.values)), line.values, k=1, check_finite=False)(at)
                columns.append(Column(line.name + "_coord" * (line.name in taken), values, line.unit))
        return columns

    def _on_stage(self, places: dict[str, Any]) -> list[Column]:
        meta, origin = self._image.meta, self._image.meta.position_um()
        steps = {axis: meta.step(axis).to("um") for axis in "zyx" if axis in places}
        return [Column(f"{a}_um", origin.get(a, 0) + step * places[a], "um") for a, step in steps.items() if step]
