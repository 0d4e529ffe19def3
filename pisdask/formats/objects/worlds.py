"""An object's WCS as the cards of a header, and its part for a region. It may be of any kind that astropy knows."""

import copy
import warnings
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS, Sip
from astropy.wcs.utils import celestial_frame_to_wcs
from astropy.wcs.wcsapi import HighLevelWCSWrapper, SlicedLowLevelWCS
from numpy.polynomial import polynomial

from pisdask.errors import warn
from pisdask.regions import Region, Shape, extent

_NODES = 16  # a side, at which a WCS is sampled
_DEGREES = (1, 3, 5, 7)
_EXACT, _USABLE = 1 / 200, 1 / 20  # of a pixel


def as_cards(world: Any, shape: Shape, name: str) -> tuple[list[Any], list[Any]]:
    """With the extensions that hold its lookup tables."""
    with warnings.catch_warnings(action="ignore"):
        low = world.low_level_wcs
        plain = low.deepcopy() if isinstance(low, WCS) else _fitted(world, shape)  # writing it changes its units
        hdus = plain.to_fits(relax=True, key=" ") if plain else None
    if hdus is None:
        warn(
            f"the WCS of {name} has no equal in FITS, so it gives no pixel size and no places on the sky; "
            "replace it by an astropy.wcs.WCS if you need those"
        )
        return [], []
    return list(hdus[0].header.copy(strip=True).cards), list(hdus[1:])


def _fitted(world: Any, shape: Shape) -> Any:
    """A tangent projection with a polynomial distortion that follows the sky along x and y, if one does.

    About a known tangent point that fit is linear. astropy's `fit_wcs_from_points` searches, and takes seconds.
    """
    if world.low_level_wcs.pixel_n_dim != 2:
        return None
    half, line = (np.array(shape[:-3:-1]) - 1) / 2, np.linspace(-1, 1, _NODES)
    scaled = np.array([(0, 0), *((x, y) for x in line for y in line)])
    found = world.pixel_to_world(*((scaled + 1) * half).T)
    sky = next((own for own in (found if isinstance(found, list) else [found]) if isinstance(own, SkyCoord)), None)
    if sky is None or not (half.all() and np.isfinite(sky.spherical.lon[0])):
        return None
    try:
        plain = celestial_frame_to_wcs(sky.frame)
    except ValueError:  # FITS has no name for its frame
        return None
    plain.wcs.crval, plain.wcs.crpix = (sky.spherical.lon[0].deg, sky.spherical.lat[0].deg), (1, 1)
    degrees = np.transpose(plain.world_to_pixel(sky))
    if (known := np.isfinite(degrees).all(1)).mean() < 1 / 2:
        return None
    for degree in _DEGREES:
        powers = np.indices((degree + 1, degree + 1))
        design = (
            polynomial.polyvander2d(scaled[known, 0], scaled[known, 1], [degree] * 2)
            * (powers.sum(0) <= degree).ravel()
        )
        design[:, 0] = 0
        fit = np.linalg.lstsq(design, degrees[known])[0]
        terms = fit.T.reshape(powers.shape) / half[0] ** powers[0] / half[1] ** powers[1]
        inverse = np.linalg.pinv(matrix := terms[:, [1, 0], [0, 1]])
        if (worst := np.abs((design @ fit - degrees[known]) @ inverse.T).max()) < _EXACT:
            break
    plain.wcs.pc, plain.wcs.crpix = matrix, half + 1
    if degree > 1:
        bend = np.tensordot(inverse, terms, 1) * ((powers.sum(0) > 1) & (powers.sum(0) <= degree))
        plain.sip, plain.wcs.ctype = Sip(*bend, None, None, half + 1), [f"{kind}-SIP" for kind in plain.wcs.ctype]
    return plain if worst < _USABLE else None


def sliced(world: Any, region: Region) -> Any:
    """A new one. Its axes are the last of the data's, and it may have more than those."""
    low = copy.deepcopy(world.low_level_wcs)
    count = low.pixel_n_dim
    parts = (*[slice(0, 1)] * (count - len(region)), *region[-count:])
    if not isinstance(low, WCS):
        return HighLevelWCSWrapper(SlicedLowLevelWCS(low, parts))
    with warnings.catch_warnings(action="ignore"):
        if any(part.start for part in parts):
            low = low.slice(parts)
    low.array_shape = extent(parts)
    return low
