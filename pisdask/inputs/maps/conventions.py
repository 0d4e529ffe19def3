"""What the bits of an observatory's masks mean. A new convention is a function here, and a line in `_READERS`.

Each follows its makers: the data products' documents and `lsst.images` for Rubin, the pipelines of SPHEREx, JWST and
Pan-STARRS, Euclid's Data Product Description Document, and the data handbooks of HST.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

Cards = Mapping[str, Any]

# The other planes only describe a pixel whose value is sound, as DETECTED and BRIGHT_OBJECT do.
_RUBIN_BAD = "BAD SAT SATURATED NO_DATA UNMASKEDNAN UNMASKED_NAN"
_RUBIN_REPLACED = "INTRP INTERPOLATED CR COSMIC_RAY"
_OF_COADDS = "CLIPPED REJECTED SENSOR_EDGE INEXACT_PSF"
_SPHEREX_BAD = "SUR_ERROR NONFUNC MISSING_DATA MISSING HOT COLD NONLINEAR PERSIST BLOOM SNOWBALL HALO SATELLITE_HALO"
_PAN_STARRS_BAD = "DETECTOR FLAT DARK BLANK CTE SAT LOW CR CONV.BAD"
_VIS_BITS = """
INVALID HOT COLD SAT COSMIC GHOST QUADEDGE BAD_COLUMN BAD_CLUSTER CR_REGION - - OVRCOL - - CHARINJ - SATXTALKGHOST
STARSIGNAL - - ADCMAX NO_DATA STITCHBLOCK OBJECTS
"""
_JWST_BITS = """
DO_NOT_USE SATURATED JUMP_DET DROPOUT OUTLIER PERSISTENCE AD_FLOOR CHARGELOSS UNRELIABLE_ERROR NON_SCIENCE DEAD HOT WARM
LOW_QE RC TELEGRAPH NONLINEAR BAD_REF_PIXEL NO_FLAT_FIELD NO_GAIN_VALUE NO_LIN_CORR NO_SAT_CHECK UNRELIABLE_BIAS
UNRELIABLE_DARK UNRELIABLE_SLOPE UNRELIABLE_FLAT OPEN ADJ_OPEN FLUX_ESTIMATED MSA_FAILED_OPEN OTHER_BAD_PIXEL
REFERENCE_PIXEL
"""
_HST_ALL = 2**16 - 1
_WARM = 64  # the dark frame corrects these
# Blobs in the flat field, signal in the zeroth read (every bright star), and cosmic rays that the ramp fit removed.
_WFC3_IR_SOUND = _WARM | 512 | 2048 | 8192
_NICMOS_SOUND = 1024 | 2048  # a source, and signal in the zeroth read
_WFPC2_SOUND = 1024  # a repaired warm pixel


@dataclass(frozen=True)
class Convention:
    """`flags` gives the value of each named bit. `bad` is None where only the names are known."""

    flags: Mapping[str, int] = field(default_factory=dict)
    bad: int | None = None


def _is_bit(value: Any) -> bool:
    return type(value) is int and 0 <= value < 64


def _is_name(name: Any) -> bool:
    return isinstance(name, str) and bool(re.fullmatch(r"[A-Za-z][\w.]*", name.strip()))


def _planes(cards: Cards) -> dict[str, int]:
    """Rubin's ways, which others use too: `MSKN0005 = 'DETECTED'` with `MSKM0005 = 32`, or `MP_DETECTED = 5`."""
    flags = {}
    for key, name in cards.items():
        if (match := re.fullmatch(r"MSKN(\d{4})", key)) and _is_name(name):
            value = cards.get(f"MSKM{match[1]}")  # early files count the cards from 1
            flags[name.strip().upper()] = value % 2**64 if type(value) is int else 1 << min(int(match[1]), 63)
    return flags or {key[3:]: 1 << bit for key, bit in cards.items() if key.startswith("MP_") and _is_bit(bit)}


def _named(flags: Mapping[str, int], bad: str) -> Convention:
    return Convention(flags, sum({flags.get(name, 0) for name in bad.split()}) or None)


def _spherex(cards: Cards) -> Convention | None:
    """Bad is what the mission's own photometry leaves out."""
    return _named(flags, _SPHEREX_BAD) if {"SUR_ERROR", "NONFUNC"} & (flags := _planes(cards)).keys() else None


def _rubin(cards: Cards) -> Convention | None:
    """And HSC. In a coadd, a plane for cosmic rays or interpolation says only that one of its exposures had that."""
    if not (flags := _planes(cards)):
        return None
    kind = _text(cards, "LSST BUTLER DATASETTYPE") + _text(cards, "DATAMODL")
    signs = cards.keys() & {"COADD_INPUTS_ID", "ARCHIVE_ID_COADD_INPUTS"} or flags.keys() & set(_OF_COADDS.split())
    return _named(flags, _RUBIN_BAD if ("COADD" in kind if kind else signs) else f"{_RUBIN_BAD} {_RUBIN_REPLACED}")


def _euclid(cards: Cards) -> Convention | None:
    """Its pipelines add INVALID wherever another flag spoils the value."""
    name, ours = _text(cards, "EXTNAME"), _text(cards, "TELESCOP").startswith("EUCLID")
    if name.endswith("FLG") and (ours or re.fullmatch(r"(CCDID )?\d-\d(\.[E-H])?\.FLG", name)):
        return _named({name: 1 << bit for bit, name in enumerate(_VIS_BITS.split()) if name != "-"}, "INVALID")
    return _named({"INVALID": 1}, "INVALID") if ours and name.endswith(".DQ") else None


def _pan_starrs(cards: Cards) -> Convention | None:
    """`MSKNAM05 = 'SAT'` with `MSKVAL05 = 32`. The name MASK.VALUE stands for all that are bad."""
    pairs = ((name, cards.get(f"MSKVAL{key[6:]}")) for key, name in cards.items() if re.fullmatch(r"MSKNAM\d\d", key))
    flags = {name.strip().upper(): value % 2**64 for name, value in pairs if _is_name(name) and type(value) is int}
    bad = flags.pop("MASK.VALUE", None) or _named(flags, _PAN_STARRS_BAD).bad
    return Convention(flags, bad) if flags else None


def _is_quality_of(telescope: str, cards: Cards) -> bool:
    return _text(cards, "TELESCOP") == telescope and _text(cards, "EXTNAME") == "DQ"


def _text(cards: Cards, key: str) -> str:
    return str(cards.get(key, "")).strip().upper()


def _jwst(cards: Cards) -> Convention | None:
    """The pipeline adds DO_NOT_USE wherever another flag spoils the value."""
    if not _is_quality_of("JWST", cards):
        return None
    flags = {name: 1 << bit for bit, name in enumerate(_JWST_BITS.split())}
    return Convention(flags, flags["DO_NOT_USE"] | flags["NON_SCIENCE"])


def _hst(cards: Cards) -> Convention | None:
    if not _is_quality_of("HST", cards):
        return None
    instrument = _text(cards, "INSTRUME")
    if instrument in ("STIS", "COS") and type(serious := cards.get("SDQFLAGS")) is int:
        return Convention(bad=serious & _HST_ALL)
    wfc3 = _WFC3_IR_SOUND if _text(cards, "DETECTOR") == "IR" else _WARM
    sound = {"ACS": _WARM, "WFC3": wfc3, "NICMOS": _NICMOS_SOUND, "WFPC2": _WFPC2_SOUND}
    return Convention(bad=_HST_ALL & ~sound.get(instrument, 0))


def _numbered(cards: Cards) -> Convention | None:
    """The Legacy Surveys and others: `MBIT_1 = 'BRIGHT'`."""
    numbered = ((re.fullmatch(r"(?:MBIT_|BITNM|BIT)(\d\d?)", key), name) for key, name in cards.items())
    flags = {
        name.strip().upper(): 1 << int(match[1])
        for match, name in numbered
        if match and _is_bit(int(match[1])) and _is_name(name)
    }
    return Convention(flags) if flags else None


_READERS = (_spherex, _rubin, _jwst, _hst, _euclid, _pan_starrs, _numbered)


def convention_of(cards: Cards) -> Convention:
    return next(filter(None, (read(cards) for read in _READERS)), Convention())
