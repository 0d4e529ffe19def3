"""The cost of one iteration against scikit-image's Richardson-Lucy, on one core. Exits 1 above a ratio of 0.5."""

import os
import statistics
import sys
import time

import numpy as np
from skimage.restoration import richardson_lucy

import pisdask

FIXED = {"gain": 1, "offset": 0, "read_noise": 0, "background": 5, "sparsity": 0.02, "smoothness": 0.25, "threads": 1}
FEW, MANY, ROUNDS = 8, 40, 5


def per_iteration(run):
    """The difference of two runs, so that what is done once does not count."""
    seconds = []
    for iterations in (FEW, MANY):
        start = time.perf_counter()
        run(iterations)
        seconds.append(time.perf_counter() - start)
    return (seconds[1] - seconds[0]) / (MANY - FEW)


def measure(name, image, psf):
    def ours(iterations):
        pisdask.restore(image, psf, iterations=iterations, **FIXED)

    ours(1)
    pairs = [
        (per_iteration(ours), per_iteration(lambda n: richardson_lucy(image, psf, n, clip=False)))
        for _ in range(ROUNDS)
    ]
    ratio = statistics.median(a / b for a, b in pairs)
    a, b = np.median(pairs, 0) / image.size * 1e9
    print(f"{name}: pisdask {a:.1f} ns a pixel, scikit-image {b:.1f}, ratio {ratio:.2f}", flush=True)
    return ratio


def main():
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    rng = np.random.default_rng(0)
    image = rng.poisson(rng.gamma(2, 20, (1024, 1024))).astype(np.float32)
    squares = np.hypot(*np.mgrid[-12:13, -12:13]) ** 2
    moffat = (1 + squares / 15.4) ** -3
    psfs = {"Gaussian": np.exp(-squares / 18), "Moffat": moffat, "measured": moffat * rng.normal(1, 0.03, moffat.shape)}
    ratios = [measure(f"{name} PSF", image, (psf / psf.sum()).astype(np.float32)) for name, psf in psfs.items()]
    # scikit-image works in double precision on whole numbers. This figure is for information.
    measure("Moffat PSF, uint16 image", image.astype(np.uint16), moffat / moffat.sum())
    return max(ratios) > 0.5


if __name__ == "__main__":
    sys.exit(main())
