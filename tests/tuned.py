"""Tuning without the tiles, and the yardstick for its results."""

import numpy as np
from fields import P, blurred, decibels
from scipy import special
from skimage.restoration import richardson_lucy

from pisdask.images.image import from_array
from pisdask.inputs.job import assemble
from pisdask.pipeline.outputs.summary import tuned_values
from pisdask.settings.schema import validated

FEW = {"sparsity": 0.02, "smoothness": 0.2, "iterations": 8}


def calibrated(image, psf=P, **options):
    job = assemble(from_array(image), psf, validated(options))
    return job.calibrate(0, lambda function, items: list(map(function, items)))


def tuned_options(image, psf=P, **options):
    """What `auto` chooses, so that several runs share one tuning."""
    return options | tuned_values(calibrated(image, psf, **options))


def screened(image, psf=P, **options):
    """The flaws that a run finds in all of `image`."""
    job = assemble(from_array(image), psf, validated(FEW | options))
    tuned = job.calibrate(0, lambda function, items: list(map(function, items)))
    return tuned.flaws.screen(job.mosaic.patch(job.region), tuned.photometry, job.psfs[0].kernel)


def camera_of(counts, seed=1):
    return 2.5 * (counts + np.random.default_rng(seed).normal(0, 1.5, counts.shape)) + 100


def stars(shape, psf, sky, brightest=1e5, share=0.002, seed=0):
    """The mean of a field of points, from a hundredth of `brightest` up."""
    rng = np.random.default_rng(seed)
    return blurred((rng.random(shape) < share) * brightest * 0.01 ** rng.random(shape), psf) + sky


def best_richardson_lucy(counts, psf, truth, most=100):
    padded, inner = np.pad(counts, 16, "reflect"), (slice(16, -16),) * counts.ndim
    stops = [n for n in (2, 3, 5, 8, 12, 20, 35, 60, 100) if n <= most]
    return max(decibels(richardson_lucy(padded, psf, n, clip=False)[inner], truth) for n in stops)


def undersampled_stars(side, fwhm, count, seed=0):
    """Counts of Gaussian stars of 100 to 30,000 photons, anywhere within their pixels, on a sky of 50."""
    rng = np.random.default_rng(seed)
    edges = np.arange(side + 1) - rng.uniform(0, side, (2, count, 1))
    rows, columns = np.diff(special.ndtr(edges * 2.355 / fwhm))
    return rng.poisson((rows.T * 10 ** rng.uniform(2, 4.5, count)) @ columns + 50)
