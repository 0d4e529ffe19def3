"""Arrays as images and curves for a web page."""

import base64
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

_GLOW = np.array([(4, 6, 16), (40, 52, 110), (150, 110, 140), (245, 190, 120), (255, 255, 245)])
_DIVERGING = np.array([(60, 127, 220), (246, 244, 242), (220, 87, 60)])
_NO_DATA = (128, 132, 138)


def _png(shares: NDArray[Any], colours: NDArray[Any]) -> str:
    stops = np.linspace(0, 1, len(colours))
    pixels = np.stack([np.interp(shares, stops, part) for part in colours.T], -1)
    pixels[np.isnan(shares)] = _NO_DATA
    file = io.BytesIO()
    Image.fromarray(pixels.astype(np.uint8)).save(file, "PNG")
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()


def stretched(*planes: NDArray[Any], top: float = 0.998) -> list[str]:
    """All on one square-root stretch, between two quantiles of their values."""
    values = np.concatenate([plane[np.isfinite(plane)].astype(float) for plane in planes])
    low, high = np.quantile(values, [0.02, top]) if values.size else (0, 1)
    return [_png(np.sqrt(np.clip((plane - low) / (high - low or 1), 0, 1)), _GLOW) for plane in planes]


def diverging(plane: NDArray[Any], limit: float) -> str:
    return _png(0.5 + plane / (2 * limit), _DIVERGING)


def colour(value: float, limit: float) -> str:
    """As `diverging` shows it, for CSS."""
    stops = np.linspace(-limit, limit, len(_DIVERGING))
    return "#" + "".join(f"{round(float(np.interp(value, stops, part))):02x}" for part in _DIVERGING.T)


def descent(history: Sequence[float]) -> str:
    """SVG points in a box of 100 x 100: the distance from the last value, over four decades."""
    values = np.asarray(history)[:: max(1, len(history) // 400)]
    gaps = np.abs(values - history[-1])
    heights = -25 * np.log10(np.maximum(gaps / (gaps.max() or 1), 1e-4))
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(np.linspace(0, 100, len(values)), heights, strict=True))


def sizes(widths: Sequence[float]) -> str:
    return " x ".join(f"{width:.1f}" for width in widths)


def span(plane: NDArray[Any]) -> str:
    return "from {:.3g} to {:.3g}, typically {:.3g}".format(*np.nanquantile(plane, [0, 1, 1 / 2]))


def octaves(ratio: float) -> float:
    return float(np.log2(max(ratio, 1e-3)))


def numbers(values: Any, form: str) -> str:
    """One, or one for each axis or channel."""
    return ", ".join(
        "–" if own is None else format(own, form) for own in (values if isinstance(values, list) else [values])
    )
