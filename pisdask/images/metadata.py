"""What is known about an image besides its pixels, in a form that every format can store."""

import re
from typing import Any

from pydantic import BaseModel, ConfigDict

from pisdask.units import Size


class Channel(BaseModel):
    model_config = ConfigDict(frozen=True)

    name: str | None = None
    color: str | None = None  # RRGGBB
    emission_nm: float | None = None
    excitation_nm: float | None = None
    pinhole_um: float | None = None  # its diameter, as built
    pinhole_airy: float | None = None
    mode: str | None = None  # the name of the PSF model that suits it, or "transmitted"
    window: dict[str, float] | None = None  # display range, as OME-Zarr has it


class Metadata(BaseModel):
    """Per-axis values are keyed by axis name, so they survive a transposition."""

    model_config = ConfigDict(frozen=True)

    spacing: dict[str, Size] = {}
    falling: tuple[str, ...] = ()  # the axes whose coordinate falls from pixel to pixel
    origin: dict[str, float] = {}  # of the first pixel, in the unit of the spacing
    unit: str | None = None
    channels: tuple[Channel, ...] = ()
    numerical_aperture: float | None = None
    immersion_index: float | None = None
    magnification: float | None = None
    objective: str | None = None
    name: str | None = None
    date: str | None = None  # of the acquisition, as ISO 8601
    stage_um: dict[str, float] = {}  # as recorded; `origin` follows it into a region
    fits_header: str | None = None
    fits_axes: tuple[str, ...] = ()  # the axes that the header describes, in NumPy order
    fits_tables: str | None = None  # the WCS's lookup extensions, as a base64 FITS file
    attributes: dict[str, Any] = {}  # a plain Zarr array's own
    psf_grid: dict[str, Any] | None = None  # where the kernels of a saved grid of PSFs belong
    history: tuple[str, ...] = ()

    def replace(self, **changes: Any) -> "Metadata":
        return self.model_copy(update=changes)

    def stored(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_defaults=True, exclude={"attributes"})

    def step(self, axis: str) -> Size:
        """From one pixel to the next, with its sign. It is 1 without a unit where the spacing is unknown."""
        size = self.spacing.get(axis, Size(1))
        return Size(-size.value, size.unit) if axis in self.falling and axis in self.spacing else size

    def stepping(self, steps: dict[str, Size]) -> "Metadata":
        """With the spacing of these signed steps."""
        spacing = {axis: Size(abs(step.value), step.unit) for axis, step in steps.items()}
        return self.replace(spacing=spacing, falling=tuple(axis for axis, step in steps.items() if step.value < 0))

    def heading(self, axis: str, first: float | None, later: float | None) -> "Metadata":
        """With the direction that two coordinates along an axis show."""
        falls = axis in self.spacing and first is not None and later is not None and later < first
        return self.replace(falling=(*self.falling, axis)) if falls else self

    def on_stage(self, stage_um: dict[str, float | None]) -> "Metadata":
        """With the stage's position, which is also the origin of each axis whose step is a length."""
        known = {axis: at for axis, at in stage_um.items() if at is not None}
        units = {axis: Size.of(1, "um").to(size.unit) for axis, size in self.spacing.items()}
        origin = {axis: at * scale for axis, at in known.items() if at and (scale := units.get(axis))}
        return self.replace(stage_um=known if any(known.values()) else {}, origin=self.origin | origin)

    def position_um(self) -> dict[str, float]:
        """Of the first pixel."""
        places = {
            a: Size(self.origin[a], self.spacing[a].unit).to("um")
            for a in "xyz"
            if a in self.origin and a in self.spacing
        }
        return self.stage_um | {axis: at for axis, at in places.items() if at is not None}

    def renamed(self, names: dict[str, str]) -> "Metadata":
        return self.replace(
            spacing={names.get(axis, axis): size for axis, size in self.spacing.items()},
            falling=tuple(names.get(axis, axis) for axis in self.falling),
            origin={names.get(axis, axis): at for axis, at in self.origin.items()},
            fits_axes=tuple(names.get(axis, axis) for axis in self.fits_axes),
        )

    def cropped(self, parts: dict[str, slice]) -> "Metadata":
        """The metadata of a box, given as a slice per axis."""
        starts = {axis: part.start for axis, part in parts.items() if part.start}
        moved = {a: self.origin.get(a, 0) + n * self.step(a).value for a, n in starts.items()}
        moved.pop("c", None)
        meta = self.replace(origin=self.origin | moved, channels=self.channels[parts.get("c", slice(None))])
        if self.fits_header is None or not starts:
            return meta
        from pisdask.images.wcs import shifted  # astropy takes half a second to import

        offsets = [starts.get(axis, 0) for axis in reversed(self.fits_axes)]
        header, tables = shifted(self.fits_header, self.fits_tables, offsets)
        return meta.replace(fits_header=header, fits_tables=tables)


def card_of(meta: Metadata, keyword: str) -> str | None:
    """Its value as it is written. Parsing thousands of whole headers would take minutes."""
    pattern = rf"(?:.{{80}})*?(?:HIERARCH )?{re.escape(keyword)} *= *(?:'([^']*)'|([^ /']+))"
    found = re.match(pattern, meta.fits_header or "", re.DOTALL)
    return (found[1] or found[2] or "").strip() or None if found else None
