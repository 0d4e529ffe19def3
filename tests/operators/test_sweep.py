import numpy as np
import pytest
import pywt
from scipy import ndimage

from pisdask.operators.priors import haar_2d, sweep


def pywavelets_shrinkage(image, guide, step, strength, threshold):
    axes = image.ndim
    levels = pywt.swtn(image.astype(float), "haar", 2, norm=True, trim_approx=True)
    first = ["a" * i + "d" + "a" * (axes - 1 - i) for i in range(axes)]
    _, fine = pywt.swtn(guide, "haar", 1, norm=True, trim_approx=True)
    w = np.stack([fine[band] for band in first], -1)
    covariance = w[..., :, None] * w[..., None, :]
    for band, values in fine.items():
        for axis in range(axes):
            if band not in first and band[axis] == "d":
                covariance[..., axis, axis] += values**2 / band.count("d")
    covariance /= np.asarray(step)[..., None, None]
    for axis in range(axes):
        covariance = ndimage.correlate1d(covariance, np.array([1, 2, 3, 4, 3, 2, 1]) / 16, axis)
    floor = strength + sweep.QUIET + 1e-4 * np.trace(covariance, axis1=-2, axis2=-1)
    removal = strength * np.linalg.inv(covariance + floor[..., None, None] * np.eye(axes))
    for bands, share, cut in (
        (levels[2], 1, threshold),
        (levels[1], sweep.COARSE_SHARE, threshold * sweep.LEVEL_DECAY),
    ):
        typical = np.trace(removal, axis1=-2, axis2=-1) / axes
        scale = share / (1 - (1 - share) * typical)
        lost = np.einsum("...ij,...j->i...", removal, np.stack([bands[band] for band in first], -1))
        for band in bands:
            bands[band] = bands[band] - scale * (lost[first.index(band)] if band in first else typical * bands[band])
        size = np.sqrt(sum(values**2 for values in bands.values()))
        shrunk = pywt.threshold(size, cut / (1 + size / haar_2d.SURE), "soft")
        for band in bands:
            bands[band] = bands[band] * shrunk / size
        removal = np.roll(removal, -1, tuple(range(axes)))
    return pywt.iswtn(levels, "haar", norm=True)


def rough(array):
    smooth = array
    for axis in range(array.ndim):
        smooth = ndimage.correlate1d(smooth, [0.25, 0.5, 0.25], axis)
    return array - smooth


@pytest.mark.parametrize("shape", [(44, 68), (20, 24, 28)])
@pytest.mark.parametrize(
    ("damping", "strength", "threshold", "stepped"),
    [(0, 0, 0, 0), (0.4, 0, 0, 1), (0, 0, 0.5, 0), (0, 0.3, 0, 0), (0.1, 0.2, 0.2, 1), (0, 0, 100, 0)],
)
def test_the_sweep_matches_its_stages_in_scipy_and_pywavelets(shape, damping, strength, threshold, stepped):
    rng = np.random.default_rng(0)
    start, gradient, step = (rng.uniform(*ends, shape).astype(np.float32) for ends in ((0.1, 4), (-1.2, 1), (0, 1)))
    free = np.pad(rng.random([n - 2 * sweep.REACH for n in shape]) < 0.9, sweep.REACH)
    fused = sweep.Sweep(start, free, step if stepped else None, damping, strength, threshold)
    amplitude = ahead = start.astype(float)
    step = step if stepped else 1
    for _ in range(2):  # the second one meets what the first left in the rings
        work = gradient.copy()
        fused.adapt(work)
        fused.advance(work, 0.7)
        guide = ahead * np.sqrt(np.maximum(1 + step * gradient, 0))
        shrunk = pywavelets_shrinkage(guide - damping * rough(rough(guide)), guide, step, strength, threshold)
        old, amplitude = amplitude, np.where(free, np.maximum(shrunk, sweep.FLOOR), amplitude)
        ahead = np.maximum(amplitude + 0.7 * (amplitude - old), 0.3 * amplitude)
        inner = (slice(sweep.REACH + 1, -sweep.REACH - 1),) * len(shape)
        np.testing.assert_allclose(fused.amplitude[inner], amplitude[inner], atol=1e-4)
        np.testing.assert_allclose(work[inner], ahead[inner] ** 2, atol=1e-3)
        np.testing.assert_array_equal(fused.amplitude[~free], start[~free])
        amplitude, ahead = fused.amplitude.astype(float), np.sqrt(work, dtype=float)


@pytest.mark.parametrize("shape", [(24, 36), (16, 20, 20)])
def test_a_straight_edge_of_a_billion_photons_is_kept(shape):
    """Its covariance is singular and huge, the worst case for an inverse in single precision."""
    start = np.where(sum(np.indices(shape)) > sum(shape) // 2, 3e4, 1).astype(np.float32)
    fused = sweep.Sweep(start, np.pad(np.ones([n - 10 for n in shape], bool), 5), None, 0, 0.02, 0)
    fused.adapt(np.zeros_like(start))
    fused.advance(np.zeros_like(start), 0)
    np.testing.assert_allclose(fused.amplitude, start, atol=0.02)
