"""Small scenes and PSFs for the tests, made without pisdask."""

import math

import numpy as np
import zarr
from scipy import ndimage, signal

COUNTS = {"gain": 1, "offset": 0, "read_noise": 0}
FIXED = {**COUNTS, "background": 5, "sparsity": 0.02, "smoothness": 0.2, "iterations": 24}


def flags(options):
    return [word for name, value in options.items() for word in ("--" + name.replace("_", "-"), _typed(value))]


def _typed(value):
    return ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)


def gaussian(*sigmas, size=None):
    grid = np.ogrid[tuple(slice(-(r := size // 2 if size else int(3.5 * s)), r + 1) for s in sigmas)]
    kernel = np.exp(-sum((x / s) ** 2 for x, s in zip(grid, sigmas, strict=True)) / 2)
    return kernel / kernel.sum()


P = gaussian(2, 2, size=15)


def lopsided(dimensions, sigma=1.3):
    """An asymmetric PSF that peaks at its centre."""
    core = np.pad(gaussian(*[sigma] * dimensions), 2)
    kernel = core + 0.25 * np.roll(core, (2, -1), (-1, -2))
    return kernel / kernel.sum()


def blurred(scene, psf=P):
    return np.maximum(signal.fftconvolve(scene, psf, "same"), 0)


def star(flux, background, shape=(64, 64), at=None, psf=P):
    scene = np.zeros(shape)
    scene[at or tuple(n // 2 for n in shape)] = flux
    return signal.convolve(scene, psf, "same", "direct") + background


def texture(shape, peak, seed=0):
    """Blobs of several sizes that fill the field."""
    rng = np.random.default_rng(seed)
    scene = sum(ndimage.gaussian_filter(rng.random(shape) < 0.02 / s**2, s, output=float) * s**2 for s in (1, 2, 4))
    return peak * scene / scene.max()


def observe(scene, psf, background, seed=0):
    """Counts, and the truth that they show. The scene goes on beyond them."""
    mean = np.maximum(signal.fftconvolve(scene, psf, "valid"), 0) + background
    inner = tuple(slice(k // 2, n - k // 2) for k, n in zip(psf.shape, scene.shape, strict=True))
    return poisson(mean, seed), scene[inner] + background


def poisson(mean, seed=0):
    return np.random.default_rng(seed).poisson(mean).astype(np.float32)


def decibels(estimate, truth):
    return -10 * np.log10(np.sum((estimate - truth) ** 2) / np.sum(truth**2))


def save_zarr(path, array, **options):
    zarr.create_array(path, data=array, **options)
    return path


def load_zarr(path):
    return zarr.open_array(path, mode="r")[...]


def tree(folder):
    """Every file and folder below `folder`, with its bytes."""
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def seeing(fwhm, stretch=1.0, radius=12):
    """A Moffat PSF, drawn out along the diagonal."""
    y, x = np.mgrid[-radius : radius + 1, -radius : radius + 1]
    kernel = (1 + ((x + y) ** 2 / stretch + (x - y) ** 2 * stretch) * 2 * (2 ** (1 / 3) - 1) / fwhm**2) ** -3
    return kernel / kernel.sum()


def unevenly_blurred(scene, kernels, nodes):
    """`kernels` has a leading axis for each of the scene's, and `nodes` their positions along each."""
    total = np.zeros(scene.shape)
    for index in np.ndindex(kernels.shape[: scene.ndim]):
        part = scene
        for axis, (line, i) in enumerate(zip(nodes, index, strict=True)):
            share = np.interp(np.arange(scene.shape[axis]), line, np.eye(len(line))[i])
            part = part * share.reshape(-1, *[1] * (scene.ndim - 1 - axis))
        total += signal.fftconvolve(part, kernels[index], "same")
    return total


def spots(shape, places, fluxes, psf):
    """Points anywhere within their pixels, under a PSF that is well sampled."""
    size = np.add(shape, psf.shape)
    ramps = np.ix_(*(-2j * np.pi * np.fft.fftfreq(n) for n in size))
    spectrum = np.zeros(size, complex)
    for place, flux in zip(places, fluxes, strict=True):
        spectrum += flux * math.prod(
            np.exp(k * (at - n // 2)) for k, at, n in zip(ramps, place, psf.shape, strict=True)
        )
    image = np.fft.ifftn(spectrum * np.fft.fftn(psf, size, range(psf.ndim))).real
    return np.maximum(image[tuple(map(slice, shape))], 0)


def lattice(shape, step, seed=0):
    """Places about `step` apart, and half of that from the edges."""
    places = np.stack(np.meshgrid(*(np.arange(step / 2, n - step / 3, step) for n in shape), indexing="ij"), -1)
    return (places + np.random.default_rng(seed).uniform(-1.5, 1.5, places.shape)).reshape(-1, len(shape))


def nearest(sources, places):
    """For each place, the closest row of a catalogue and its distance."""
    apart = np.linalg.norm(np.stack([sources[axis] for axis in "zyx"[-places.shape[1] :]], 1)[:, None] - places, axis=2)
    return sources[apart.argmin(0)], apart.min(0)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))
