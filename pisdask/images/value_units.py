"""The unit of an image's values, as astropy knows it. Importing this module imports astropy."""

import math
import re
import warnings
from typing import Any

from astropy import units

# What headers write where the FITS standard has another word. In capitals, S would be siemens.
_SPELLINGS = {
    r"(?i:electrons?)|e-?(?![\w+-])": "electron",
    r"(?i:counts?|cts)": "ct",
    r"(?i:photons?)": "photon",
    r"(?i:adus?)": "adu",
    r"(?i:sec(ond)?s?)|(?<=/)S": "s",
    "JY": "Jy",
    "BEAM": "beam",
    "PIX(EL)?": "pix",
}
_CAMERA = (units.adu, units.DN)


def unit_named(text: str | None) -> Any:
    """None without one, and an `UnrecognizedUnit` for one that astropy does not know."""
    if not (spelt := (text or "").strip()):
        return None
    for pattern, word in _SPELLINGS.items():
        spelt = re.sub(rf"(?<![\w.])(?:{pattern})(?![A-Za-z])", word, spelt)
    with warnings.catch_warnings(action="ignore"):
        unit = units.Unit(spelt, parse_strict="silent")
    return unit if is_known(unit) else units.UnrecognizedUnit(text)


def is_known(unit: Any) -> bool:
    return unit is not None and not isinstance(unit, units.UnrecognizedUnit)


def factor_between(unit: Any, wanted: Any) -> float | None:
    """What takes values in `unit` to `wanted`, or None if no factor does. A camera's counts go by three names."""
    if not all(is_known(own) and isinstance(own, units.UnitBase) for own in (unit, wanted)):
        return 1.0 if str(unit) == str(wanted) else None
    ratio = (unit / wanted).decompose()
    bases = [units.ct if base in _CAMERA else base for base in ratio.bases]
    left = units.CompositeUnit(ratio.scale, bases, ratio.powers)
    return None if left.bases else 1.0 if math.isclose(left.scale, 1, rel_tol=1e-12) else float(left.scale)
