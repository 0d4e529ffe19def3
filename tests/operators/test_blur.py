import os
import subprocess
import sys
import threading
import time
from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba.core import codegen
from scipy import ndimage, signal

from pisdask.operators.blur import low_rank, separable
from pisdask.operators.blur.direct import Convolver
from pisdask.operators.blur.fft.blocks import FftConvolver
from pisdask.operators.blur.uniform import UniformBlur, convolutions
from pisdask.operators.simd import pointwise
from pisdask.psf.parametric.registry import model


def noise(shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


@st.composite
def blurs(draw):
    axes = draw(st.integers(2, 3))
    shape, size = (draw(st.tuples(*[st.integers(1, most)] * axes)) for most in (13, 6))
    kernel = np.random.default_rng(draw(st.integers(0, 99))).random(size) + 0.01
    if draw(st.booleans()):  # an even kernel this small is applied directly
        kernel = np.pad(kernel, [(0, k - 1) for k in size], "reflect")
    grid = tuple(n + 2 * k for n, k in zip(shape, size, strict=True))
    return kernel / kernel.sum(), grid, tuple(slice(k, k + n) for n, k in zip(shape, size, strict=True))


@given(blurs())
def test_blur_is_direct_convolution_and_leaves_its_input(case):
    kernel, grid, window = case
    image = noise(grid)
    result = UniformBlur(kernel, grid, window).forward(image, np.zeros_like(image))
    full = signal.convolve(noise(grid).astype(float), kernel, "full", "direct")
    expected = full[tuple(slice(k // 2, k // 2 + n) for k, n in zip(kernel.shape, grid, strict=True))]
    np.testing.assert_allclose(result[window], expected[window], atol=1e-5)
    np.testing.assert_array_equal(image, noise(grid))


@given(blurs())
def test_adjoint_passes_the_dot_test(case):
    kernel, grid, window = case
    blur, image, data = UniformBlur(kernel, grid, window), noise(grid, 1), np.zeros(grid, np.float32)
    data[window] = noise(grid, 2)[window]
    there = np.vdot(blur.forward(image, np.zeros_like(image)), data)
    assert np.vdot(image, blur.adjoint(data, np.empty_like(data))) == pytest.approx(there, abs=1e-4, rel=1e-4)


def even(size, terms):
    rng = np.random.default_rng(terms)
    lines = [[np.pad(rng.random(n // 2 + 1), (0, n // 2), "reflect") for n in size] for _ in range(terms)]
    return sum(reduce(np.multiply.outer, own) for own in lines)


def uneven(size, terms=None):
    return np.random.default_rng(0).random(size)


@pytest.mark.parametrize(
    ("kind", "shape", "kernel"),
    [
        *((Convolver, (50, 1300), even((7, 9), terms)) for terms in range(1, 5)),
        (Convolver, (31, 45, 333), even((13, 7, 9), 2)),
        (Convolver, (9, 45, 70), even((1, 7, 9), 2)),
        (FftConvolver, (700, 210), uneven((14, 17))),
        (FftConvolver, (300, 1300), even((17, 21), 8)),
        (FftConvolver, (31, 400, 333), even((13, 7, 9), 4)),
        (FftConvolver, (41, 64, 120), uneven((14, 17, 7))),
        (FftConvolver, (200, 90), uneven((81, 8))),
        (FftConvolver, (180, 20, 24), uneven((163, 3, 4))),
    ],
)
def test_every_path_matches_scipy_on_a_large_grid(kind, shape, kernel):
    kernel = np.pad(kernel / kernel.sum(), [(0, 1 - n % 2) for n in kernel.shape])
    window = tuple(slice(k // 2 + 2, n - k // 2 - 1) for k, n in zip(kernel.shape, shape, strict=True))
    blur, data = UniformBlur(kernel, shape, window), np.zeros(shape, np.float32)
    data[window] = noise(shape)[window]
    assert isinstance(convolutions(kernel)(window, window, 1), kind)
    there, back = signal.fftconvolve(noise(shape), kernel, "same"), signal.fftconvolve(data, np.flip(kernel), "same")
    for in_place in (False, True):
        image, residual = noise(shape), data.copy()
        result = blur.forward(image, image if in_place else np.ones_like(data))
        np.testing.assert_allclose(result[window], there[window], atol=2e-6)
        np.testing.assert_allclose(blur.adjoint(residual, residual if in_place else image), back, atol=2e-6)


@given(st.data())
def test_the_fft_convolves_any_part_into_any_other(data):
    axes, side = data.draw(st.integers(2, 3)), st.integers(1, 70)
    shape, size = (data.draw(st.tuples(*[st.integers(1, 9), side, side][-axes:])) for _ in range(2))
    source, target = (
        tuple(slice(*sorted(data.draw(st.sets(st.integers(0, n), min_size=2, max_size=2)))) for n in shape)
        for _ in range(2)
    )
    kernel, sign = np.pad(uneven(size), [(0, 1 - n % 2) for n in size]), data.draw(st.sampled_from([1, -1]))
    held, expected, out = np.zeros(shape), np.full(shape, 7.0), np.full(shape, 7, np.float32)
    held[source] = noise(shape)[source]
    expected[target] = signal.fftconvolve(held, kernel if sign > 0 else np.flip(kernel), "same")[target]
    FftConvolver(kernel, source, target, sign)(noise(shape), out)
    np.testing.assert_allclose(out, expected, atol=3e-6 * np.linalg.norm(kernel))


def test_a_flat_kernel_takes_no_light_to_planes_beyond_its_source():
    shape, out = (6, 9, 40), np.ones((6, 9, 40), np.float32)
    source, kernel = np.s_[2:5, 0:9, 0:40], even((1, 3, 5), 1)
    Convolver(low_rank.find_terms(kernel), source, np.s_[0:6, 0:9, 0:40])(noise(shape), out)
    expected = np.pad(signal.fftconvolve(noise(shape)[source], kernel, "same"), [(2, 1), (0, 0), (0, 0)])
    np.testing.assert_allclose(out, expected, atol=1e-4)


@pytest.mark.parametrize("spec", ["airy:fwhm=3", "gaussian:sigma=2x3,angle=1"])
def test_rings_and_slight_tilts_are_left_to_the_fft(spec):
    assert low_rank.find_terms(model(spec)) is None


def test_adjoint_is_the_transposed_matrix():
    kernel, grid = np.array([[0.1, 0.2, 0.0, 0.1], [0.0, 0.5, 0.1, 0.0]]), (5, 6)
    blur, basis = UniformBlur(kernel, grid, (slice(0, 5), slice(0, 6))), np.eye(30, dtype=np.float32).reshape(30, *grid)
    forward, adjoint = ([f(e, np.empty_like(e)).ravel() for e in basis] for f in (blur.forward, blur.adjoint))
    np.testing.assert_allclose(adjoint, np.transpose(forward), atol=1e-6)


@pytest.mark.parametrize("shape", [(70, 45), (1, 3), (3, 17, 19), (3, 9000)])
def test_separable_filter_matches_scipy(shape):
    taps = [even([5 + 2 * axis], 1) for axis in range(len(shape))]
    expected = noise(shape)
    for axis, line in enumerate(taps):
        expected = ndimage.correlate1d(expected, line, axis, mode="reflect")
    np.testing.assert_allclose(separable.filtered(noise(shape), taps), expected, atol=1e-4)


def test_kernels_release_the_gil():
    """This thread sees a kernel's output half written, which it could not while the kernel held the GIL."""
    out, ones = np.zeros(2**25, np.float32), np.ones(2**25, np.float32)
    pointwise.ascend(out[:1].copy(), ones[:1], ones[:1])
    worker = threading.Thread(target=pointwise.ascend, args=(out, ones, ones))
    worker.start()
    midway = False
    while worker.is_alive():
        midway |= bool(out[0] > 0 and out[-1] == 0)
        time.sleep(0)
    assert midway


SOLVES = """
import sys, numpy as np
from scipy import signal
from pisdask.operators.blur.uniform import UniformBlur
from pisdask.model.view import View
from pisdask.measurement.solving import solve
from pisdask.solvers.loop import Recipe, Weights
rng, images = np.random.default_rng(0), []
for shape, kernel in ((45, 70), np.outer([1, 2, 1], [1, 2, 1]) + np.eye(3)[1]), ((9, 20, 23), rng.random((3, 3, 3))):
    counts = rng.poisson(30, shape).astype("f4")
    view = View.plain(counts, kernel / kernel.sum(), 1)
    images.append(solve(view, Recipe(), Weights(0.02, 0.25), 10).planes["image"].ravel())
for shape, size in ((400, 530), (31, 17)), ((20, 90, 70), (9, 11, 13)):
    image, kernel = rng.random(shape, "f4"), rng.random(size)
    blurred = UniformBlur(kernel, shape, tuple(slice(0, n) for n in shape)).forward(image, image.copy())
    np.testing.assert_allclose(blurred, signal.fftconvolve(image, kernel, "same"), rtol=1e-5)
np.save(sys.argv[1], np.concatenate(images))
"""


@pytest.mark.slow
def test_a_processor_with_narrow_vectors_gives_the_same_image(tmp_path):
    """AVX2 where this processor has it."""
    narrow = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    if "+avx2" in codegen.get_host_cpu_features():
        narrow |= {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma,-avx512f"}
    for name, extra in {"own": {}, "narrow": narrow}.items():
        subprocess.run([sys.executable, "-c", SOLVES, tmp_path / name], env=os.environ | extra, check=True)
    np.testing.assert_allclose(np.load(tmp_path / "narrow.npy"), np.load(tmp_path / "own.npy"), rtol=1e-4)
