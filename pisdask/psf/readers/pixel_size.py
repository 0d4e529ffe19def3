"""How a PSF's pixels compare with the image's."""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from pisdask.errors import InputError, warn
from pisdask.images.image import Image
from pisdask.images.layout import as_plane
from pisdask.settings.schema import Numbers, spread, validated
from pisdask.tolerances import SAME_NUMBER
from pisdask.units import Size

# In STPSF's files OVERSAMP is that of the optical calculation, and DET_SAMP that of the pixels. When POPPY bins those
# to the detector's, it sets OVERSAMP to 1 and leaves DET_SAMP as it was.
_OVERSAMPLING_CARDS = ("DET_SAMP", "OVERSAMP", "OVERSAMPLING", "OVERSMPL", "OVSAMP", "OSAMP")
_STEP_CARD = "PSF_SAMP"  # PSFEx: image pixels per PSF pixel


def header_of(psf: Image) -> dict[str, Any]:
    """The cards that can be read, of a PSF from a FITS file."""
    if psf.meta.fits_header is None:
        return {}
    from astropy.io import fits  # it takes half a second to import

    values: dict[str, Any] = {}
    with warnings.catch_warnings(action="ignore"):
        for card in fits.Header.fromstring(psf.meta.fits_header).cards:
            with suppress(ValueError, fits.VerifyError):
                values.setdefault(card.keyword.upper(), card.value)
    return values


def header_number(psf: Image, keyword: str) -> float | None:
    try:
        value = float(header_of(psf)[keyword])
    except (KeyError, TypeError, ValueError):
        return None
    return value if 0 < value < math.inf else None


def sampling_of(
    psf: Image, name: str, image: Image, space: Sequence[str], given: Numbers
) -> tuple[tuple[float, ...], str]:
    """The image's pixel size over the PSF's along each axis, or nothing if all are equal; and how that is known.

    `given` wins over the two files' pixel sizes, which win over an oversampling in the PSF's header: that counts
    detector pixels, which a resampled image no longer has.
    """
    if len(given) == 1 and len(space) == 3:
        given = tuple(None if axis == "z" else given[0] for axis in space)
    given = spread(given, len(space), "psf_oversampling", "axis")
    image = as_plane(image, len(space))
    sizes = {axis: (_size(image, axis), _size(psf, own)) for axis, own in zip(space, psf.axes, strict=True)}
    card, stated = _stated(psf, name)
    dummy = _is_placeholder(sizes)
    ratios, reasons, doubts = [], [], []
    for ratio, (axis, (ours, theirs)) in zip(given, sizes.items(), strict=True):
        along, header = (" along z", None) if axis == "z" else ("", stated)
        both = f"the image's pixels are {ours}{along} and the PSF's {theirs}"
        known = ours.over(theirs) if ours else None
        if ratio is None and known and theirs and dummy and _is_one(theirs):
            doubts.append(f"{both}, which looks like a placeholder and is ignored; if it is true, {_say(known, axis)}")
            ratio = header
            reasons += [card] if header else []
        elif ratio is None and known:
            if not _is_plausible(known):
                raise InputError(
                    f"{both}, which cannot both be right; give --psf-oversampling, which is 1 for the same pixels"
                )
            ratio = known if abs(known - 1) > SAME_NUMBER else 1.0
            reasons += [both] if ratio != 1 else []
            if ratio == 1 and header not in (None, 1):
                doubts.append(f"{both}, so {card} is ignored; if that is true, {_say(header or 1, axis)}")
        elif ratio is None and header:
            ratio = header
            reasons.append(card)
        elif ratio is None and (theirs or (ours and axis == "z")):
            doubts.append(_one_sided(ours, theirs, axis))
        ratios.append(ratio or 1.0)
    for doubt in dict.fromkeys(doubts):
        warn(f"{name}: {doubt}")
    return (tuple(ratios), "; ".join(dict.fromkeys(reasons))) if set(ratios) != {1.0} else ((), "")


def _size(image: Image, axis: str) -> Size | None:
    size = image.meta.spacing.get(axis)
    return size if size and size.kind and size.value > 0 else None


def _stated(psf: Image, name: str) -> tuple[str, float | None]:
    binned = ["OVERSAMP"] * (header_number(psf, "OVERSAMP") == 1)
    for keyword in (*binned, *_OVERSAMPLING_CARDS, _STEP_CARD):
        if value := header_number(psf, keyword):
            ratio = 1 / value if keyword == _STEP_CARD else value
            if _is_plausible(ratio):
                return f"its header's {keyword} = {value:g}", ratio
            warn(f"{name}: its header's {keyword} = {value:g} is no plausible sampling, and is ignored")
    return "", None


def _is_plausible(ratio: float) -> bool:
    """Whether --psf-oversampling would take it."""
    with suppress(InputError):
        return bool(validated({"psf_oversampling": ratio}))
    return False


def _is_one(size: Size) -> bool:
    """Also 1 arcsec that a header gave in degrees, to a few digits."""
    return math.isclose(size.value, 1, rel_tol=1e-3)


def _is_placeholder(sizes: dict[str, tuple[Size | None, Size | None]]) -> bool:
    """Writers put 1 where they know no scale, and nobody makes a PSF coarser than the image on purpose."""
    return all(
        ours and theirs and _is_one(theirs) and (ours.over(theirs) or 1) < 1 - SAME_NUMBER
        for ours, theirs in (sizes["y"], sizes["x"])
    )


def _say(ratio: float, axis: str) -> str:
    return f"give --psf-oversampling {ratio:.4g}" + (",auto,auto" if axis == "z" else "")


def _one_sided(ours: Size | None, theirs: Size | None, axis: str) -> str:
    what, example = ("z step", "1,auto,auto") if axis == "z" else ("pixel size", "1")
    return (
        f"the image's {what} is {ours or 'unknown'} and the PSF's {theirs or 'unknown'}, so they are taken as equal; "
        f"give the image's over the PSF's with --psf-oversampling, which is {example} if they are"
    )
