"""TIFF's own resolution tags, and the description that ImageJ's TiffEncoder writes."""

import re
from itertools import zip_longest
from typing import Any

import numpy as np

from pisdask.images.metadata import Channel, Metadata
from pisdask.units import Size

_FINEST_PRINT = 120  # dots per centimetre
_COUNTERS = re.compile(r"(?<![a-z])[zt][:=]?\d+(/\d+)?|\bc:\d+/\d+", re.IGNORECASE)


def plain_metadata(file: Any, series: Any) -> Metadata:
    """Pixel sizes from ImageJ's description or the resolution tags. Dots per inch describe print, so are ignored."""
    imagej, page = file.imagej_metadata or {}, series.keyframe
    unit = str(imagej.get("unit") or "") or {3: "cm", 4: "mm", 5: "um"}.get(int(page.resolutionunit))
    steps = {"t": (imagej.get("finterval"), imagej.get("tunit", "s"))}
    if Size.of(1, unit).kind and "XResolution" in page.tags:
        across, down = page.get_resolution()
        # Print resolutions are also found written per centimetre.
        if min(across, down) > 0 and (imagej or unit != "cm" or across > _FINEST_PRINT):
            steps |= {"y": (1 / down, imagej.get("yunit", unit)), "x": (1 / across, unit)}
        steps["z"] = (imagej.get("spacing"), imagej.get("zunit", unit))
    spacing = {axis: size for axis in "yxzt" if axis in steps and (size := Size.step(*steps[axis]))}
    tables = imagej.get("LUTs", [])
    tables = [tables] if isinstance(tables, np.ndarray) and tables.ndim == 2 else tables
    colors = [bytes(table[:, -1]).hex().upper() for table in tables]
    if page.photometric in (2, 6) and "C" not in series.axes and page.samplesperpixel == 3:
        colors = ["FF0000", "00FF00", "0000FF"]
    names = _channel_names(imagej.get("Labels"), series)
    channels = tuple(Channel(name=name or None, color=color) for name, color in zip_longest(names, colors))
    falling = tuple(axis for axis in spacing if (steps[axis][0] or 0) < 0)
    return Metadata(spacing=spacing, falling=falling, channels=channels)


def _channel_names(labels: Any, series: Any) -> list[str]:
    """ImageJ labels each plane, with the channel running fastest. A channel's name is what its planes share."""
    count = dict(zip(series.axes, series.shape, strict=True)).get("C", 1)
    if not isinstance(labels, list) or len(labels) < count or count == 1:
        return []
    if series.axes == "CYX":
        return labels[:count]
    bare = [_COUNTERS.sub("", str(label).partition("\n")[0]).strip(" _-;,") for label in labels]
    found = [set(bare[channel::count]) - {""} for channel in range(count)]
    names = [own.pop() if len(own) == 1 else "" for own in found]
    return names if len(set(names)) > 1 else []
