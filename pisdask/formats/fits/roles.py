"""What each image of a FITS file is for, as far as its header says."""

import re
from dataclasses import dataclass
from typing import Any

from pisdask.images.wcs import TABLE_NAMES
from pisdask.regions import Shape, describe_shape

SCIENCE, OTHER = "science", "other"
_WORDS = {
    SCIENCE: "SCI SCIENCE IMAGE DATA FLUX PRIMARY",
    "error": "ERR ERROR ERRORS RMS STDDEV UNCERT STDDEVUNCERTAINTY",
    "variance": "VAR VARIANCE STAT VARIANCEUNCERTAINTY",
    "weight": "IVAR INVVAR INVERSEVARIANCE WHT WGT WEIGHT WEIGHTS",
    "mask": "DQ MASK MSK MASKBITS FLG FLAG FLAGS",
    OTHER: "CON CTX SAMP TIME AREA RESID COVERAGE PSFIMAGE",
}
_ROLES = {word: role for role, words in _WORDS.items() for word in words.split()}
_TYPE_CARDS = ("EXTTYPE", "IMAGETYP", "IMTYPE")  # HSC and the Legacy Surveys leave their extensions unnamed


@dataclass(frozen=True)
class Extension:
    """`group` is the rest of a name such as `CCD1.ERR`. `role` is None where the header gives no hint."""

    index: int
    name: str
    version: int
    shape: Shape
    band: str
    role: str | None
    group: str

    @property
    def is_companion(self) -> bool:
        return self.role not in (None, SCIENCE)

    @property
    def names(self) -> tuple[str, ...]:
        """What `--hdu` accepts, and then a description."""
        kind = [self.role] if self.is_companion and self.name in ("", "PRIMARY") else []
        description = " ".join([*map(str, kind), describe_shape(self.shape)])
        return (str(self.index), self.name, self.name and f"{self.name},{self.version}", self.band, description)

    def label(self, owner: str) -> str:
        return f"the {owner}'s own {self.name or self.role} extension [{self.index}]"


def extensions(hdus: Any) -> list[Extension]:
    """Those that hold an image."""
    return [
        _extension(index, hdu)
        for index, hdu in enumerate(hdus)
        if hdu.is_image and len(hdu.shape) >= 2 and min(hdu.shape) > 0
    ]


def _extension(index: int, hdu: Any) -> Extension:
    name = str(hdu.name)
    words = re.findall(r"[^._ -]+", re.sub(r"INV(ERSE)?[._ -]VAR(IANCE)?", "INVVAR", name.upper()))
    roles = {_ROLES[word] for word in words if word in _ROLES}
    role = _one(roles - {SCIENCE}) or _one(roles)
    if name in TABLE_NAMES:
        role = OTHER
    elif "UNCERT" in words:  # astropy's CCDData
        role = _ROLES.get(_card(hdu, "UTYPE").upper(), role)
    elif name in ("", "PRIMARY"):
        stated = (_ROLES.get(re.sub(r"[._ -]", "", _card(hdu, key).upper())) for key in _TYPE_CARDS)
        role = next(filter(None, stated), None)
    group = " ".join(word for word in words if word not in _ROLES)
    return Extension(index, name, hdu.ver, tuple(map(int, hdu.shape)), _card(hdu, "BAND"), role, group)


def _one(roles: set[str]) -> str | None:
    return OTHER if len(roles) > 1 else next(iter(roles), None)


def _card(hdu: Any, keyword: str) -> str:
    try:
        value = hdu.header.get(keyword)
    except Exception:  # astropy parses a card only now, and has several errors for a malformed one
        return ""
    return value.strip() if isinstance(value, str) else ""


def likely(found: list[Extension]) -> list[Extension]:
    """Those that a user who names only the file may mean."""
    plain = [one for one in found if not one.is_companion]
    return [one for one in plain if one.name == "SCI"] or plain or found


def companions(found: list[Extension], index: int) -> list[Extension]:
    """The error, variance, weight and mask extensions that surely belong to the image at `index`."""
    own = next(one for one in found if one.index == index)
    alike = [one for one in found if (one.shape, one.version) == (own.shape, own.version)]
    alike = [one for one in alike if one.band == own.band or not (one.band and own.band)]
    rivals = [one for one in alike if not one.is_companion]
    maps = [one for one in alike if one.is_companion and one.role != OTHER]
    if own in rivals and (named := [one for one in maps if own.group and one.group == own.group]):
        return named
    maps = [one for one in maps if not one.group]
    if own in rivals and len(rivals) > 1 and all(any(m.index == one.index + 1 for m in maps) for one in rivals):
        end = min((one.index for one in rivals if one.index > index), default=found[-1].index + 1)
        return [one for one in maps if index < one.index < end]  # each image is followed by its own
    # Beside a model or a background of its shape, they belong to the one science image.
    owners = [one for one in rivals if one.role == SCIENCE or one.index == 0] or rivals
    return maps if owners == [own] else []
