"""Planes side by side on one stretch, as a PNG."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont, PngImagePlugin

from pisdask.errors import InputError

_GAP, _TITLE = 8, 34
_SOFTWARE = "pisdask"


def check_picture(path: Path) -> None:
    """Refuse to replace a file that `save_picture` did not write."""
    if not path.exists():
        return
    with suppress(OSError), Image.open(path) as picture:
        if picture.info.get("Software") == _SOFTWARE:
            return
    raise InputError(f"{path} already exists and was not written by pisdask, so it stays; choose another folder")


def objection_to_picture(path: Path) -> str | None:
    try:
        check_picture(path)
    except InputError:
        return "is no picture of pisdask's"
    return None


def save_picture(planes: Mapping[str, NDArray[Any]], path: Path, zoom: int = 2) -> None:
    """The stretch is a square root, up to the brightest 0.2% of the last plane."""
    last = list(planes.values())[-1]
    top = max(float(np.nanquantile(last, 0.998)), 1e-30)
    height, width = (zoom * n for n in last.shape)
    sheet = Image.new("L", (len(planes) * (width + _GAP) + _GAP, height + _TITLE + _GAP), 255)
    for index, (title, plane) in enumerate(planes.items()):
        grey = (255 * np.sqrt(np.clip(np.nan_to_num(plane / top), 0, 1))).astype(np.uint8)
        left = _GAP + index * (width + _GAP)
        sheet.paste(Image.fromarray(grey.repeat(zoom, 0).repeat(zoom, 1)), (left, _TITLE))
        ImageDraw.Draw(sheet).text((left, 6), title, fill=0, font=ImageFont.load_default(18))
    text = PngImagePlugin.PngInfo()
    text.add_text("Software", _SOFTWARE)
    sheet.save(path, "PNG", pnginfo=text)
