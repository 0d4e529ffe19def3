"""Several images of one scene of Gaussian spots, which can be drawn at any places without resampling."""

from dataclasses import dataclass

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from fields import poisson

from pisdask.inputs.several.combination import Combination
from pisdask.settings.combining import parted
from pisdask.tuning.channel import in_turn

QUICK = {"sparsity": 0.02, "smoothness": 0.2, "iterations": 16}


@dataclass
class Spots:
    places: np.ndarray
    fluxes: np.ndarray
    sizes: np.ndarray  # their own variances

    @classmethod
    def scattered(cls, shape, count, fluxes=(1e3, 3e4), size=0.0, seed=0):
        rng = np.random.default_rng(seed)
        places = rng.uniform(-8, np.add(shape, 8), (count, len(shape)))
        return cls(places, np.exp(rng.uniform(*np.log(fluxes), count)), rng.uniform(0, size, count))

    def at(self, points, sigma):
        """The light per unit volume, under a PSF that has this `sigma` along the scene's axes."""
        flat, light = points.reshape(-1, points.shape[-1]), np.zeros(points[..., 0].size)
        order = np.argsort(flat[:, -2])
        rows = flat[order, -2]
        for place, flux, size in zip(self.places, self.fluxes, self.sizes, strict=True):
            variances = np.square(sigma) + size + 0 * place
            near = order[slice(*np.searchsorted(rows, place[-2] + np.array([-6, 6]) * variances[-2] ** 0.5))]
            near = near[np.abs(flat[near, -1] - place[-1]) < 6 * variances[-1] ** 0.5]
            spot = np.exp(-((flat[near] - place) ** 2 / variances).sum(1) / 2)
            light[near] += flux * spot / np.sqrt((2 * np.pi * variances).prod())
        return light.reshape(points.shape[:-1])

    def seen(self, shape, offset, sigma):
        return self.at(pixels(shape) + offset, sigma)


def pixels(shape):
    return np.moveaxis(np.indices(shape), 0, -1).astype(float)


def scan(rows, columns, side=96, step=76, flat=1.0, sky=30, seed=0, spots=None):
    """Its fields, their stated and their true places, and the scene, under a PSF with a sigma of 1.5."""
    stated = step * np.mgrid[:rows, :columns].reshape(2, -1).T
    true = stated + np.random.default_rng(seed).uniform(-3, 3, stated.shape) * (stated.sum(1) > 0)[:, None]
    shape = stated[-1] + side
    spots = spots or Spots.scattered(shape, shape.prod() // 150, (500, 1e4), 6, seed)
    fields = [poisson(flat * (spots.seen((side, side), at, 1.5) + sky), n) for n, at in enumerate(true)]
    return fields, stated, true, spots


def job_of(images, psfs, **options):
    """Aligned, but not restored."""
    return Combination(images, psfs, parted(options)).job(in_turn)


def layers_of(job):
    return dict(zip(job.mosaic.decoder.names, job.mosaic.read(job.region), strict=True))


def column(job, name):
    return np.array([row[name] for row in job.origins.rows], float)


def sky_wcs(centre, angle=0.0, distortion=0.0, shape=(120, 120), frame=("RA--", "DEC-")):
    """With pixels of an arcsecond."""
    turn = np.radians(angle)
    cards = {f"CTYPE{n}": f"{kind}-TAN" + "-SIP" * bool(distortion) for n, kind in enumerate(frame, 1)}
    cards |= {"CRVAL1": centre[0], "CRVAL2": centre[1], "CRPIX1": shape[1] / 2, "CRPIX2": shape[0] / 2}
    matrix = np.array([[-np.cos(turn), np.sin(turn)], [np.sin(turn), np.cos(turn)]]) / 3600
    cards |= {f"CD{i + 1}_{j + 1}": matrix[i, j] for i, j in np.ndindex(2, 2)}
    if distortion:
        cards |= {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": distortion, "A_0_2": -distortion, "B_1_1": 2 * distortion}
    return WCS(fits.Header(cards))


def save_exposure(path, spots, reference, world, sigma, sky=50, shape=(120, 120), seed=0, **cards):
    """The `spots` lie on the pixels of the WCS `reference`."""
    points = np.array(reference.world_to_pixel(world.pixel_to_world(*np.indices(shape)[::-1])))[::-1]
    header = world.to_header(relax=True)
    header.update(cards)
    fits.writeto(path, poisson(spots.at(np.moveaxis(points, 0, -1), sigma) + sky, seed), header)
    return path
