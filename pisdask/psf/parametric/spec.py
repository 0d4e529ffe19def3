"""The text form of a PSF model: `name:key=value,key=value`, where a value may be one number per axis."""

import difflib
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pisdask.errors import InputError, warn
from pisdask.units import Size

_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(\S*)", re.IGNORECASE)
_WHOLE_NUMBERS = re.compile(r"-?\d+(,\d+)+\s*[^\d\s.,]*")
LARGEST = 1e9  # of any number that describes a PSF, and of its inverse; squares and ratios of those stay finite


class MissingValueError(InputError):
    """Neither the spec nor the metadata give a number that the model needs."""


@dataclass(frozen=True)
class Instrument:
    """What the image's metadata say of one channel; a model uses it for whatever its spec leaves out."""

    spacing: Mapping[str, Size] = field(default_factory=dict)
    planes: int | None = None  # the length of a named z axis
    numerical_aperture: float | None = None
    immersion_index: float | None = None
    emission_nm: float | None = None
    excitation_nm: float | None = None
    magnification: float | None = None
    pinhole_um: float | None = None  # its diameter, as built
    pinhole_airy: float | None = None
    mode: str | None = None  # the name of the model that suits it, or "transmitted"
    side: int | None = None  # the longer of y and x
    thin: str | None = None  # the axis that a single plane lacks


def parse_sizes(text: str, what: str) -> tuple[Size, ...]:
    """Numbers separated by commas or `x`. A unit after the last one applies to all that have none."""
    matches = [_NUMBER.fullmatch(word.strip()) for word in re.split(r",|(?<!p)[x×]", text)]
    found = [match for match in matches if match]
    if len(found) != len(matches):
        raise InputError(f"{what} is {text!r}; give a number with an optional unit, such as 2, 0.3um or 1.2arcsec")
    if not all(1 / LARGEST <= abs(float(match[1])) <= LARGEST for match in found if float(match[1])):
        raise InputError(f"{what} is {text[:40]!r}; give a number between {1 / LARGEST:g} and {LARGEST:g}")
    units = [match[2] or found[-1][2] for match in found]
    sizes = tuple(Size.of(float(m[1]), None if u.lower() == "px" else u) for m, u in zip(found, units, strict=True))
    for size in sizes:
        if size.unit and size.kind not in ("length", "angle"):
            raise InputError(f"{what} has the unknown unit {size.unit!r}; use px, nm, um, mm, mas, arcsec or deg")
    return sizes


class Arguments:
    """A model's parameters, checked and converted as the model asks for them. `used` has the numbers that it got."""

    def __init__(self, name: str, text: str, known: Sequence[str], instrument: Instrument) -> None:
        self.name, self.instrument = name, instrument
        self._values: dict[str, tuple[Size, ...]] = {}
        self.texts: dict[str, str] = {}
        self.used: dict[str, float] = {}
        for item in filter(str.strip, re.split(r",(?=[^,=]*=)", text)):
            key, equals, value = item.partition("=")
            key = key.strip().lower()
            if not equals or key not in known or key in self._values:
                near = difflib.get_close_matches(key, known, 1) if key not in known else []
                advice = f"did you mean {near[0]}=?" if near else f"it takes {'=, '.join(known)}=, each once"
                raise InputError(
                    f"the {name} PSF cannot use {item.strip()!r}; {advice if known else 'it takes nothing'}"
                )
            self._values[key] = parse_sizes(value, f"{key} of the {name} PSF")
            self.texts[key] = value.strip()

    def count(self, key: str) -> int:
        return len(self._values.get(key, ()))

    def warn_of_decimal_commas(self) -> None:
        """`sigma=1,5` is a width along y and one along x, and is also how much of the world writes 1.5."""
        for key in ("sigma", "fwhm", "radius", "pixel"):
            sizes = [size.value for size in self._values.get(key, ())]
            if len(sizes) in (2, 3) and min(sizes) > 0 and _WHOLE_NUMBERS.fullmatch(text := self.texts[key]):
                if re.search(r",0", text):
                    raise self._refusal(key, "whole numbers without a leading zero")
                if sizes[-2] != sizes[-1]:
                    warn(
                        f"{key}={text} of the {self.name} PSF means {sizes[-2]:g} along y and {sizes[-1]:g} along x; "
                        f"write {'.'.join(text.rsplit(',', 1))} if that is a decimal comma, or "
                        f"{text.replace(',', 'x')} if it is not"
                    )

    def _refusal(self, key: str, need: str) -> InputError:
        text = self.texts.get(key, "")
        hint = ", with a point for decimals, as in 1.5" if re.search(r"(?<![\d.])\d+,\d+(?![\d.])", text) else ""
        return InputError(f"{key} of the {self.name} PSF is {text}; give {need}{hint}")

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def one_of(self, *keys: str) -> str:
        given = [key for key in keys if key in self]
        if len(given) != 1:
            raise InputError(f"the {self.name} PSF needs one of {' or '.join(keys)}, as in {self.name}:{keys[0]}=2")
        return given[0]

    def number(self, key: str, default: float | None = None, above: float = 0.0) -> float:
        return self._single(key, default, None, above)

    def nanometers(self, key: str, default: float | None = None) -> float:
        value = self._single(key, default, "nm", 0.0)
        if not 100 <= value <= 20_000:
            raise InputError(f"{key} of the {self.name} PSF is {value:g} nm; give 100 to 20000 nm, such as {key}=520nm")
        return value

    def micrometers(self, key: str, default: float | None, above: float = -math.inf) -> float:
        return self._single(key, default, "um", above)

    def _single(self, key: str, default: float | None, unit: str | None, above: float) -> float:
        if key not in self:
            if default is None:
                raise MissingValueError(
                    f"the {self.name} PSF needs {key}=, which no metadata give here; add it to the spec"
                )
            return self.used.setdefault(key, default)
        first, *others = self._values[key]
        value = first.to(unit) if first.unit else first.value
        if others or value is None or value <= above:
            bound = f" above {above:g}" if above > -math.inf else ""
            raise self._refusal(key, f"one {'length' if unit else 'number'}{bound}")
        return self.used.setdefault(key, value)

    def pixels(self, key: str) -> tuple[float, ...]:
        """A width in pixels along (y, x) or (z, y, x). One value stands for y and x."""
        sizes = self._values[key] * (2 if len(self._values[key]) == 1 else 1)
        if len(sizes) > 3 or min(size.value for size in sizes) <= 0:
            raise self._refusal(key, "1 to 3 positive widths, ordered z,y,x")
        return tuple(
            self.in_pixels(size, axis) if size.unit else size.value
            for size, axis in zip(sizes, "zyx"[-len(sizes) :], strict=True)
        )

    def pixel_sizes(self) -> dict[str, Size]:
        given = self._values.get("pixel", ())
        if len(given) > 3 or any(size.value <= 0 for size in given):
            raise self._refusal("pixel", "1 to 3 positive sizes, ordered z,y,x")
        return dict(zip("xyz", reversed(given * (2 if len(given) == 1 else 1)), strict=False))

    def in_pixels(self, size: Size, axis: str) -> float:
        spacing = {**self.instrument.spacing, **self.pixel_sizes()}
        ratio = size.over(spacing[axis]) if axis in spacing and spacing[axis].value > 0 else None
        if ratio is None:
            example = "0.2arcsec" if size.kind == "angle" else "0.3,0.1,0.1um" if axis == "z" else "0.1um"
            raise InputError(
                f"the {self.name} PSF needs the pixel size along {axis} as {'an' if size.kind == 'angle' else 'a'} "
                f"{size.kind}, which no metadata give here; add it to the spec, such as pixel={example}"
            )
        return ratio
