"""Physical sizes: lengths for microscopes, angles for telescopes, and times."""

import sys
from dataclasses import dataclass
from typing import TypeGuard

# OME-Zarr's name, its size in the first unit of its kind, and other spellings, OME-XML's symbol first.
_UNITS = {
    "micrometer": ("length", 1.0, ("µm", "μm", "um", "micron", "microns", "micrometre", "\\u00b5m")),
    "angstrom": ("length", 1e-4, ("Å",)),
    "nanometer": ("length", 1e-3, ("nm", "nanometre")),
    "millimeter": ("length", 1e3, ("mm", "millimetre")),
    "centimeter": ("length", 1e4, ("cm", "centimetre")),
    "meter": ("length", 1e6, ("m", "metre")),
    "arcsec": ("angle", 1.0, ("arcsec", "arcsecond", "as", '"')),
    "mas": ("angle", 1e-3, ("mas",)),
    "arcmin": ("angle", 60.0, ("arcmin", "arcminute")),
    "degree": ("angle", 3600.0, ("deg", "degrees")),
    "second": ("time", 1.0, ("s", "sec", "seconds")),
    "millisecond": ("time", 1e-3, ("ms", "msec")),
    "minute": ("time", 60.0, ("min",)),
    "hour": ("time", 3600.0, ("h", "hr")),
}
_VAST = 10 ** (sys.float_info.max_10_exp // 5)  # the squared ratio of smaller sizes stays finite, in any units
_NAMES = {word.lower(): name for name, (_, _, words) in _UNITS.items() for word in (name, *words)}


def is_number(value: object) -> TypeGuard[float]:
    """Whether a file's field holds a number that is fit to calculate with."""
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < _VAST


@dataclass(frozen=True)
class Size:
    """A number with a unit; the unit is None where the file gave none."""

    value: float
    unit: str | None = None

    @classmethod
    def of(cls, value: float, unit: str | None) -> "Size":
        """Accept any spelling of the unit. One that we do not know is kept as it is."""
        word = (unit or "").strip()
        return cls(float(value), _NAMES.get(word.lower(), word) or None)

    @classmethod
    def step(cls, value: object, unit: object) -> "Size | None":
        """A pixel's size from a file's fields, which may hold anything. None unless it could be one."""
        if not is_number(value) or abs(value) < 1 / _VAST:
            return None
        return cls.of(abs(value), unit if isinstance(unit, str) and unit.isprintable() else None)

    @property
    def kind(self) -> str | None:
        return _UNITS[self.unit][0] if self.unit in _UNITS else None

    @property
    def symbol(self) -> str | None:
        return _UNITS[self.unit][2][0] if self.unit in _UNITS else self.unit

    def over(self, other: "Size | None") -> float | None:
        """How many of `other` make this size, or None where the two cannot be compared."""
        if other is None or self.kind is None or self.kind != other.kind:
            return None
        return self.value * _UNITS[str(self.unit)][1] / (other.value * _UNITS[str(other.unit)][1])

    def to(self, unit: str | None) -> float | None:
        """Its value in `unit`, or None where that is of another kind."""
        return self.over(Size.of(1, unit))

    def __str__(self) -> str:
        return f"{self.value:.6g} {self.symbol or ''}".strip()
