"""The words and numbers in which files describe a microscope. Any of their fields may be absent or hold anything."""

import math
import re
from collections.abc import Iterable
from datetime import datetime

from pisdask.formats.reader_parts.selection import listing
from pisdask.images.metadata import Channel, Metadata
from pisdask.units import Size, is_number

_IMMERSIONS = {"sil": 1.406, "oil": 1.515, "glyc": 1.47, r"water|\bw\b|\bwi\b": 1.333, r"\bair\b|dry": 1.0}
# The first that matches counts, since a spinning disk is also called confocal.
_MODES = {
    "transmi|bright.?field|phase.?contrast|dicontrast": "transmitted",
    "multi.?photon|two.?photon|non.?linear": "two-photon",
    "spinning": "spinning-disk",
    "spim|light.?sheet": "light-sheet",
    "laser.?scan|^confocal": "confocal",
    "wide.?field": "widefield",
}
_NEAR_EDGE = 40  # nm
_MARGIN = 1e-9  # files mark an unknown value with 0 or -1


def number(field: object) -> float | None:
    """Some writers follow their locale. A field holds one number, so a comma can only be its decimal point."""
    try:
        value = float(str(field).replace(",", "."))
    except ValueError:
        return None
    return value if is_number(value) else None


def positive(field: object) -> float | None:
    """To 7 digits, which drops the noise of single precision."""
    value = number(field)
    return float(f"{value:.7g}") if value and value > _MARGIN else None


def wavelength(field: object) -> float | None:
    """In nm. Of a band such as 500-550, its middle."""
    band = re.fullmatch(r"\s*(\d[\d.,]*)(?:\s*-\s*(\d[\d.,]*))?\s*(?:nm)?\s*", str(field))
    ends = [number(end) or 0 for end in band.groups() if end] if band else [0]
    return positive(middle) if 100 <= (middle := sum(ends) / len(ends)) <= 20_000 else None


def brightest(blue: float, red: float | None) -> float | None:
    """The wavelength of most light in a detector's band. A dye is brightest near the blue end of a wide one."""
    return wavelength(min((blue + (red or math.inf)) / 2, blue + _NEAR_EDGE))


def laser(lit: Iterable[object], below: float | None) -> float | None:
    """Of the lines that were on, the one that excites light up to `below`. Only two photons do so from above it."""
    lines = [line for line in map(wavelength, lit) if line]
    return max((line for line in lines if line < (below or 0)), default=max(lines, default=None))


def text(field: object) -> str | None:
    """On one line."""
    words = field.split() if isinstance(field, str) else []
    return "".join(filter(str.isprintable, " ".join(words))) or None


def immersion(*fields: object) -> float | None:
    """The refractive index that the first telling field gives, as a number or by the medium's name."""
    for field in fields:
        if (index := positive(field)) and 1 <= index < 2:
            return index
        if found := next((n for words, n in _IMMERSIONS.items() if re.search(words, str(field), re.IGNORECASE)), None):
            return found
    return None


def mode(*fields: object) -> str | None:
    """As `Channel.mode` has it."""
    return next(
        (name for words, name in _MODES.items() if any(re.search(words, str(f), re.IGNORECASE) for f in fields)), None
    )


def date(field: object) -> str | None:
    try:
        return datetime.fromisoformat(str(field).strip()).isoformat(timespec="seconds")
    except ValueError:
        return None


def spacing(micrometers: dict[str, object], seconds: object = None) -> dict[str, Size]:
    sizes = {axis: Size.step(positive(step), "um") for axis, step in micrometers.items()}
    return {axis: size for axis, size in (sizes | {"t": Size.step(positive(seconds), "s")}).items() if size}


def _phrases(*pairs: tuple[str, object]) -> str:
    return ", ".join(form.format(value) for form, value in pairs if value)


def _light(channel: Channel) -> str:
    return _phrases(
        ("{}", channel.mode),
        ("excitation {:.4g} nm", channel.excitation_nm),
        ("emission {:.4g} nm", channel.emission_nm),
        ("pinhole {:.3g} AU", channel.pinhole_airy)
        if channel.pinhole_airy
        else ("pinhole {:.3g} µm", channel.pinhole_um),
    )


def describe_optics(meta: Metadata) -> str:
    """Empty where it says nothing."""
    lens = _phrases(
        ("{}", meta.objective) if meta.objective else ("{:g}x", meta.magnification),
        ("NA {:.4g}", meta.numerical_aperture),
        ("immersion {:.4g}", meta.immersion_index),
    )
    channels = [f"{own.name or f'channel {i}'}: {_light(own)}" for i, own in enumerate(meta.channels) if _light(own)]
    return listing([lens, *channels] if lens else channels)
