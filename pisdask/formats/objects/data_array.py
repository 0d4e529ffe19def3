"""xarray's `DataArray`. Its dimensions name the axes, and its coordinates give the pixels' sizes and places."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from pisdask.formats.objects.carrier import IMAGE, Carrier, Restoration
from pisdask.formats.tables.column import Column
from pisdask.formats.zarr import packing
from pisdask.images import axes
from pisdask.images.image import LABELLED
from pisdask.images.metadata import Channel, Metadata
from pisdask.units import Size

_OF_THE_VALUES = ("units", "long_name", "standard_name")
_RANGES = ("actual_range", "valid_range", "valid_min", "valid_max")  # a restoration has higher peaks


class DataArrayCarrier(Carrier):
    def __init__(self, source: Any, name: str) -> None:
        self._source, values = source, source.compute().data
        unit = getattr(values, "unit", None) or getattr(values, "units", None) or source.attrs.get("units")
        super().__init__(getattr(values, "magnitude", values), name)  # pint's arrays warn of losing their unit
        names = axes.named([own if own in axes.STANDARD else None for own in axes.named(list(map(str, source.dims)))])
        lines = {axis: source.coords[dim] for axis, dim in zip(names, source.dims, strict=True) if dim in source.coords}
        steps = {axis: step for axis, line in lines.items() if axis != "c" and (step := _step(line))}
        meta = Metadata(
            origin={axis: float(lines[axis].values[0]) for axis in steps},
            unit=str(unit or "") or None,
            channels=tuple(Channel(name=str(own)) for own in (lines["c"].values if "c" in lines else ())),
            attributes={key: _plain(value) for key, value in source.attrs.items() if isinstance(key, str)},
        )
        image = replace(self.image.renamed(names), format=LABELLED).described(meta.stepping(steps))
        image = packing.unpacked(image, None, name)
        self._stale = {*meta.attributes.keys() - image.meta.attributes.keys(), *_RANGES}
        self.image = replace(image, meta=image.meta.replace(attributes={}), dims=source.dims)

    def given_back(self, result: Restoration) -> dict[str, Any]:
        """Without the input's encoding, whose integers could not store the result."""
        source, planes = self._source, {}
        kept = {key: value for key, value in source.attrs.items() if key not in self._stale}
        for name, values in result.planes.items():
            attrs = {key: value for key, value in kept.items() if name == IMAGE or key not in _OF_THE_VALUES}
            attrs |= {"units": unit} if (unit := result.unit_of(name)) else {}
            label = source.name if name == IMAGE else name if source.name is None else f"{source.name}_{name}"
            planes[name] = type(source)(values, self._coords(result), source.dims, label, copy.deepcopy(attrs))
        return planes

    def _coords(self, result: Restoration) -> Any:
        source, image = self._source, result.image
        parts = dict(zip(source.dims, result.region, strict=True))
        if not result.combined:
            return source.coords.to_dataset().isel(parts, missing_dims="ignore").copy(deep=True).coords
        # The grid has new pixels along the axes of space, so of their coordinates only the even ones carry over.
        space = {dim: axis for dim, axis in zip(source.dims, image.axes, strict=True) if axis in ("z", "y", "x")}
        moved = [name for name, line in source.coords.items() if space.keys() & line.dims]
        others = source.coords.to_dataset().drop_vars(moved).isel(parts, missing_dims="ignore").copy(deep=True)
        for dim, axis in space.items():
            if axis in image.meta.spacing:
                ticks = image.meta.origin.get(axis, 0) + image.meta.step(axis).value * np.arange(image.length(axis))
                others.coords[dim] = (dim, ticks, {k: v for k, v in source[dim].attrs.items() if k not in _RANGES})
        return others.coords

    def coordinates(self, result: Restoration) -> dict[str, Column]:
        coords, pairs = self._coords(result), zip(result.image.axes, self._source.dims, strict=True)
        lines = {axis: coords[dim] for axis, dim in pairs if dim in coords and coords[dim].dtype.kind in "fiu"}
        return {axis: Column(str(line.name), line.values, _unit(line)) for axis, line in lines.items()}


def _plain(value: Any) -> Any:
    return value.tolist() if type(value) is np.ndarray or isinstance(value, np.generic) else value


def _unit(line: Any) -> str | None:
    return str(line.attrs.get("units", line.attrs.get("unit", ""))) or None


def _step(line: Any) -> Size | None:
    """With its sign, if the coordinate is evenly spaced to the precision of its type."""
    if line.size < 2 or line.dtype.kind not in "fiu" or not np.isfinite(ticks := line.values.astype(float)).all():
        return None
    step = (ticks[-1] - ticks[0]) / (len(ticks) - 1)
    rounding = min(2 * float(np.spacing(np.abs(line.values).max())), abs(step) / 4) if line.dtype.kind == "f" else 0
    return Size.of(step, _unit(line)) if step and np.allclose(np.diff(ticks), step, rtol=1e-3, atol=rounding) else None
