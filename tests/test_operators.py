import threading
import time
from functools import reduce

import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, ndimage, signal

from pisdask.operators import haar, separable, stencils
from pisdask.operators.blur import FftBlur, make_blur, transfer_function
from pisdask.solvers.problem import Padding, padded_layout


def noise(shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


@st.composite
def blurs(draw):
    axes = draw(st.integers(2, 3))
    shape, size = (draw(st.tuples(*[st.integers(1, most)] * axes)) for most in (13, 6))
    kernel = np.random.default_rng(draw(st.integers(0, 99))).random(size) + 0.01
    if draw(st.booleans()):
        kernel = reduce(
            np.multiply.outer, [np.moveaxis(kernel, axis, 0).reshape(k, -1)[:, 0] for axis, k in enumerate(size)]
        )
    grid = tuple(n + 2 * k for n, k in zip(shape, size, strict=True))
    return kernel / kernel.sum(), grid, tuple(slice(k, k + n) for n, k in zip(shape, size, strict=True))


@given(blurs())
def test_blur_is_direct_convolution_and_leaves_its_input(case):
    kernel, grid, window = case
    image = noise(grid)
    result = make_blur(kernel, grid, window).forward(image, np.zeros_like(image))
    full = signal.convolve(noise(grid).astype(float), kernel, "full", "direct")
    expected = full[tuple(slice(k // 2, k // 2 + n) for k, n in zip(kernel.shape, grid, strict=True))]
    np.testing.assert_allclose(result[window], expected[window], atol=1e-5)
    np.testing.assert_array_equal(image, noise(grid))


@given(blurs())
def test_adjoint_passes_the_dot_test(case):
    kernel, grid, window = case
    blur, image, data = make_blur(kernel, grid, window), noise(grid, 1), np.zeros(grid, np.float32)
    data[window] = noise(grid, 2)[window]
    there = np.vdot(blur.forward(image, np.zeros_like(image)), data)
    assert np.vdot(image, blur.adjoint(data, np.empty_like(data))) == pytest.approx(there, abs=1e-4, rel=1e-4)


@pytest.mark.parametrize("shape", [(700, 210), (40, 64, 120)])
def test_the_fast_paths_match_a_plain_fft_on_a_large_grid(shape):
    lines = [np.random.default_rng(size).random(size) / size for size in (14, 17, 7)[: len(shape)]]
    kernel, window = reduce(np.multiply.outer, lines), tuple(slice(9, n - 9) for n in shape)
    data, transfer = np.pad(noise(shape)[window], 9), transfer_function(kernel, shape)
    quick = make_blur(kernel, shape, window)
    assert isinstance(quick, separable.SeparableBlur)
    for blur in (quick, FftBlur(kernel, shape, window)):
        expected = fft.irfftn(fft.rfftn(noise(shape)) * transfer)
        np.testing.assert_allclose(blur.forward(noise(shape), np.zeros_like(data))[window], expected[window], atol=1e-6)
        expected = fft.irfftn(fft.rfftn(data) * transfer.conj())
        np.testing.assert_allclose(blur.adjoint(data, np.ones_like(data)), expected, atol=1e-6)


def test_adjoint_is_the_transposed_matrix():
    kernel, grid = np.array([[0.1, 0.2, 0.0, 0.1], [0.0, 0.5, 0.1, 0.0]]), (5, 6)
    blur, basis = FftBlur(kernel, grid), np.eye(30, dtype=np.float32).reshape(30, *grid)
    forward, adjoint = ([f(e, np.empty_like(e)).ravel() for e in basis] for f in (blur.forward, blur.adjoint))
    np.testing.assert_allclose(adjoint, np.transpose(forward), atol=1e-6)


def test_transfer_function_is_cached_by_kernel_and_shape():
    kernel = np.full((3, 3), 1 / 9)
    first = transfer_function(kernel, (20, 20))
    assert first.dtype == np.complex64
    assert transfer_function(kernel.copy(), (20, 20)) is first
    assert transfer_function(kernel, (20, 24)) is not first
    assert transfer_function(np.eye(3) / 3, (20, 20)) is not first


def test_the_margin_holds_the_psf():
    grid, window = padded_layout((33, 35), np.full((41, 3), 1 / 123), Padding())
    assert window[0].start >= 20 <= grid[0] - window[0].stop


def pywavelets_shrinkage(image, strength, threshold):
    axes = image.ndim
    levels = pywt.swtn(image.astype(float), "haar", 2, norm=True, trim_approx=True)
    first = ["a" * i + "d" + "a" * (axes - 1 - i) for i in range(axes)]
    w = np.stack([levels[2][band] for band in first], -1)
    covariance = w[..., :, None] * w[..., None, :]
    for band, values in levels[2].items():
        for axis in range(axes):
            if band not in first and band[axis] == "d":
                covariance[..., axis, axis] += values**2 / band.count("d")
    for axis in range(axes):
        covariance = ndimage.correlate1d(covariance, np.array([1, 2, 3, 4, 3, 2, 1]) / 16, axis)
    floor = strength + haar.QUIET + 1e-4 * np.trace(covariance, axis1=-2, axis2=-1)
    removal = strength * np.linalg.inv(covariance + floor[..., None, None] * np.eye(axes))
    for bands, share, cut in ((levels[2], 1, threshold), (levels[1], haar.COARSE_SHARE, threshold * haar.LEVEL_DECAY)):
        typical = np.trace(removal, axis1=-2, axis2=-1) / axes
        scale = share / (1 - (1 - share) * typical)
        lost = np.einsum("...ij,...j->i...", removal, np.stack([bands[band] for band in first], -1))
        for band in bands:
            bands[band] = bands[band] - scale * (lost[first.index(band)] if band in first else typical * bands[band])
        shrunk = pywt.threshold(size := np.sqrt(sum(values**2 for values in bands.values())), cut, "soft")
        for band in bands:
            bands[band] = bands[band] * shrunk / size
        removal = np.roll(removal, -1, tuple(range(axes)))
    return pywt.iswtn(levels, "haar", norm=True)


@pytest.mark.parametrize("shape", [(44, 72), (20, 24, 28)])
@pytest.mark.parametrize(("strength", "threshold"), [(0, 0), (0, 0.5), (0.3, 0), (0.2, 0.2), (0, 100)])
def test_haar_shrinkage_matches_pywavelets(shape, strength, threshold):
    image, out = noise(shape), np.empty(shape, np.float32)
    shrinkage = haar.HaarShrinkage(shape, strength, threshold)
    shrinkage.adapt(image)
    shrinkage.apply(image.copy(), out)
    inner = (slice(haar.REACH + 1, -haar.REACH - 1),) * len(shape)
    np.testing.assert_allclose(out[inner], pywavelets_shrinkage(image, strength, threshold)[inner], atol=2e-5)
    assert np.isfinite(out).all()


@pytest.mark.parametrize("shape", [(70, 45), (14, 17, 19)])
def test_roughness_damping_matches_scipy(shape):
    def rough(array):
        smooth = array
        for axis in range(array.ndim):
            smooth = ndimage.correlate1d(smooth, [0.25, 0.5, 0.25], axis)
        return array - smooth

    image, out = noise(shape), np.empty(shape, np.float32)
    stencils.damp_roughness(image, 0.4, np.empty_like(image), out)
    inner = (slice(2, -2),) * len(shape)
    np.testing.assert_allclose(out[inner], (image - 0.4 * rough(rough(image)))[inner], atol=1e-5)


@pytest.mark.parametrize("shape", [(70, 45), (1, 3), (3, 17, 19)])
def test_separable_filter_matches_scipy(shape):
    taps = [np.random.default_rng(axis).random(5 + 2 * axis) for axis in range(len(shape))]
    expected = noise(shape)
    for axis, line in enumerate(taps):
        expected = ndimage.correlate1d(expected, line, axis, mode="reflect")
    np.testing.assert_allclose(separable.filtered(noise(shape), taps), expected, atol=1e-4)


def test_kernels_release_the_gil():
    """This thread sees a kernel's output half written, which it could not while the kernel held the GIL."""
    source, taps = np.ones(2**22, np.float32), np.ones(1024, np.float32)
    out = np.zeros_like(source)
    separable._correlate(source[:2048], taps, 1, out[:2048].copy())
    worker = threading.Thread(target=separable._correlate, args=(source, taps, 1, out))
    worker.start()
    midway = False
    while worker.is_alive():
        midway |= bool(out[0] > 0 and out[-2048] == 0)
        time.sleep(0)
    assert midway
