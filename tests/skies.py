"""A small field of stars with its maps and its place on the sky, for the objects that hold images."""

import numpy as np
from astropy.wcs import WCS
from fields import blurred, lopsided, poisson

PSF = lopsided(2)
STARS = np.array([(12, 14), (30, 40), (45, 20)])
SOLVER = {"sparsity": 0.02, "smoothness": 0.2, "iterations": 8, "points": 6, "point_size": 0, "point_share": 1}
SOLVER |= {"diffuse": 0, "softening": 0, "threads": 1}
MEASURING = {**SOLVER, "keep_noise": True}


def field(seed=0, shape=(56, 60), corner=(0, 0)):
    """Counts whose first pixel lies at `corner` of the scene."""
    scene = np.zeros((90, 90))
    scene[*(STARS + 10).T] = 2e4, 1e4, 3e4
    box = tuple(slice(10 + at, 10 + at + n) for at, n in zip(corner, shape, strict=True))
    return poisson(blurred(scene, PSF)[box] + 50, seed).astype(np.float32)


def world(corner=(0, 0), turn=20):
    """Of pixels of 0.2 arcsec."""
    made, angle = WCS(naxis=2), np.radians(turn)
    made.wcs.ctype, made.wcs.crval = ["RA---TAN", "DEC--TAN"], [150.1, 2.2]
    made.wcs.crpix = 25 - corner[1], 30 - corner[0]
    made.wcs.cd = 0.2 / 3600 * np.array([[-np.cos(angle), np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    return made


def brightest(sources):
    """The rows of `STARS`, in their order."""
    best = sources[np.argsort(sources["flux"])[-len(STARS) :]]
    return best[np.argsort(best["y"])]


def same(found, expected, share=1e-4):
    np.testing.assert_allclose(found, expected, rtol=0, atol=share * np.nanmax(np.abs(expected)))


DATA = field()
ERROR = np.sqrt(DATA) * np.linspace(1, 3, DATA.shape[1], dtype=np.float32)
MASK = np.zeros(DATA.shape, bool)
MASK[20:23, 8] = True
SPOILT = np.where(MASK, 5e3, DATA).astype(np.float32)
