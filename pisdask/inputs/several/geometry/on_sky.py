"""Places from world coordinates, and the header of a grid that is finer or wider than its first image."""

import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from numpy.polynomial import chebyshev

from pisdask import limits
from pisdask.arrays import Kernel
from pisdask.errors import InputError, reason, warn
from pisdask.formats.opening import open_image
from pisdask.images import wcs
from pisdask.images.metadata import Metadata
from pisdask.joint.placement import Placement
from pisdask.regions import Shape
from pisdask.storage import places

_NODES = 16  # a side, at which an image's place is computed
_DEGREES = (3, 5, 9)
_EXACT = 1 / 200  # of a pixel


def world_of(meta: Metadata) -> Any:
    """The sky's coordinates along the image's x and y. None without any that astropy can use."""
    if not (world := wcs.world_in(meta)):
        return None
    axes = meta.fits_axes[::-1]
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):
        own = [axes.index(axis) for axis in ("x", "y")]
        if {*own} == {world.wcs.lng, world.wcs.lat} and not np.allclose(np.abs(world.pixel_scale_matrix).max(), 1):
            return world if world.naxis == 2 and own == [0, 1] else world.sub([axis + 1 for axis in own])
    return None


def placed_on(grid: Any, world: Any, shape: Shape, label: str) -> Placement:
    """An image of `shape` with the coordinates `world`, on the pixels of `grid`. Other axes than y and x stay."""
    line = np.sin(np.linspace(-np.pi / 2, np.pi / 2, _NODES))
    scaled = np.stack(np.meshgrid(line, line, indexing="ij"), -1).reshape(-1, 2)
    points = (scaled + 1) * shape[-2:] / 2 - 1 / 2
    with warnings.catch_warnings(action="ignore"):
        sky = world.pixel_to_world(*points.T[::-1])
        found = np.array(grid.world_to_pixel(sky))[::-1].T
        back = grid.pixel_to_world(*found.T[::-1])
        step = sky[0].separation(sky[-1]).deg / np.linalg.norm(shape[-2:])
        if not (sky.separation(back).deg < step).all():
            raise InputError(
                f"{label} lies too far from the grid to overlap it; combine each field of the sky by itself"
            )
    affine = np.linalg.lstsq(design := np.column_stack([points, np.ones(len(points))]), found)[0]
    left, bend = found - design @ affine, None
    for degree in _DEGREES:
        if np.abs(left).max() < _EXACT:
            break
        terms = chebyshev.chebvander2d(scaled[:, 0], scaled[:, 1], [degree] * 2)
        bend = np.linalg.lstsq(terms, found - design @ affine)[0]
        left = found - design @ affine - terms @ bend
    if (worst := np.abs(left).max()) > 1 / 5:
        warn(f"the distortion of {label} is too uneven to follow, by up to {worst:.2g} px; reproject it first")
    matrix, offset = np.eye(len(shape)), np.zeros(len(shape))
    matrix[-2:, -2:], offset[-2:] = affine[:2].T, affine[2]
    side = 0 if bend is None else round(len(bend) ** (1 / 2))
    return Placement(shape, matrix, offset, None if bend is None else bend.T.reshape(2, side, side))


def is_distorted(world: Any) -> bool:
    return bool(
        world.has_distortion or re.search(r"^(PV\d_[3-9]|[DQ]P\d|C[PQ]DIS)", world.to_header(True).tostring("\n"), re.M)
    )


def tangent_to(world: Any, shape: Shape) -> Any:
    """The plain projection that has the same pixels at the middle of an image."""
    middle = (np.array(shape[-2:][::-1]) - 1) / 2
    with warnings.catch_warnings(action="ignore"):
        sky = world.pixel_to_world(*(middle + np.array([[0, 0], [1, 0], [0, 1]])).T)
    steps = np.array([own.deg for own in sky[0].spherical_offsets_to(sky[1:])])
    plain, kinds = WCS(naxis=2), (world.wcs.lngtyp, world.wcs.lattyp)
    plain.wcs.ctype, plain.wcs.crpix, plain.wcs.cd = [f"{kind.strip():-<5}TAN" for kind in kinds], middle + 1, steps
    plain.wcs.crval = sky[0].spherical.lon.deg, sky[0].spherical.lat.deg
    plain.wcs.radesys, plain.wcs.equinox = world.wcs.radesys, world.wcs.equinox
    return plain


def with_world(meta: Metadata, world: Any) -> Metadata:
    """With other coordinates for y and x, which must be the first two axes of its header."""
    if meta.fits_axes[-2:] != ("y", "x"):
        raise InputError("the sky must lie along the first two FITS axes to get another grid; reorder them first")
    with warnings.catch_warnings(action="ignore"):
        header, new = fits.Header.fromstring(meta.fits_header or ""), world.to_fits(relax=True)
        # The coordinates of further axes, such as a wavelength, stay.
        for keyword in {
            key for key in header if wcs.WORLD_CARD.fullmatch(key) and not re.fullmatch(r"C[A-Z]+[3-9](_[3-9])?", key)
        }:
            header.remove(keyword, remove_all=True)
        cards = [
            card for card in new[0].header.cards if wcs.WORLD_CARD.fullmatch(card.keyword) and card.keyword != "WCSAXES"
        ]
        header.extend(cards)
        for keyword in wcs.ARCSEC_KEYWORDS:
            header.remove(keyword, ignore_missing=True)
        spacing = meta.spacing | wcs.read_spacing(header, meta.fits_axes)
        return meta.replace(
            fits_header=header.tostring(padding=False), fits_tables=wcs.pack_tables(new[1:]), spacing=spacing
        )


def named_grid(path: Path) -> tuple[Any, Shape]:
    """The coordinates and the shape of a FITS image, or of a header in a text file, as SWarp and Montage have it."""
    try:
        with places.reading(path) as file:
            head = bytes(file.read(80 * limits.FITS_CARDS.most))
        if b"\n" in head[:200]:
            with warnings.catch_warnings(action="ignore"):
                header = fits.Header.fromstring(head.decode("utf-8-sig", "replace").replace("\r", ""), "\n")
            meta = Metadata(fits_header=header.tostring(padding=False), fits_axes=("y", "x"))
            shape = (header.get("NAXIS2"), header.get("NAXIS1"))
        else:
            image = open_image(path).with_plane()
            meta, shape = image.meta, (image.length("y"), image.length("x"))
    except OSError as error:
        raise InputError(f"--grid {path} cannot be read ({reason(error)}); check the path") from None
    if not (world := world_of(meta)) or not all(type(n) is int and n > 0 for n in shape):
        raise InputError(f"--grid {path} names no grid; give a header with NAXIS1, NAXIS2 and a celestial WCS")
    return world, shape


def finer(meta: Metadata, factors: dict[str, int]) -> str:
    """Its header for so many pixels in the place of each. It must have no lookup tables."""
    with warnings.catch_warnings(action="ignore"):
        header, times = (
            fits.Header.fromstring(meta.fits_header or ""),
            [factors.get(a, 1) for a in meta.fits_axes[::-1]],
        )
        for key in list(header):
            value = header[key]
            if not isinstance(value, int | float):
                continue
            if found := re.fullmatch(r"CRPIX(\d)[A-Z]?", key):
                header[key] = (value - 1 / 2) * _at(times, found[1]) + 1 / 2
            elif found := re.fullmatch(r"(?:CD\d_|CDELT)(\d)[A-Z]?", key):
                header[key] = value / _at(times, found[1])
            elif found := re.fullmatch(r"PC(\d)_(\d)([A-Z]?)", key):
                has_step = f"CDELT{found[1]}{found[3]}" in header
                header[key] = value * (_at(times, found[1]) if has_step else 1) / _at(times, found[2])
            elif found := re.fullmatch(r"([AB])P?_(\d+)_(\d+)", key):
                header[key] = value * times[found[1] == "B"] / times[0] ** int(found[2]) / times[1] ** int(found[3])
            elif key in wcs.ARCSEC_KEYWORDS:
                header[key] = value / times[0]
            elif re.fullmatch(r"LTV\d|LTM\d_\d", key):
                del header[key]
        return str(header.tostring(padding=False))


def _at(times: list[int], number: str) -> int:
    return times[int(number) - 1] if 0 < int(number) <= len(times) else 1


def reaches(low: Kernel, high: Kernel, shape: Shape) -> bool:
    """Whether a distortion that was fitted on an image of `shape` may still be trusted from `low` to `high`."""
    sides = np.array(shape[-2:])
    return bool((low[-2:] > -sides / 4).all() and (high[-2:] < sides * 5 / 4).all())
