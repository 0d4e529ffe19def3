"""A widefield stack against deconwolf, whose `dw` is taken from the PATH. Exits 1 on a miss.

Times are those of the processor on one core, except in the comparison of one core with all.
"""

import os
import resource
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage, signal
from speed import FIXED, processor_seconds, seconds, show

import pisdask
from pisdask.psf.parametric.registry import model
from pisdask.psf.parametric.spec import Instrument

SHAPE, OUTSIDE, SKY = (40, 128, 128), 24, 5
SPEC = "widefield:na=1.4,ni=1.515,wavelength=520nm,pixel=0.3,0.13,0.13um"


def stack(psf):
    """Grainy bodies that go on beyond the field's sides."""
    rng, shape = np.random.default_rng(0), np.add(SHAPE, (0, 2 * OUTSIDE, 2 * OUTSIDE))
    grain, bodies = (ndimage.gaussian_filter(rng.normal(size=shape), sigma) for sigma in (1.2, (4, 10, 10)))
    scene = np.exp(0.4 * grain / grain.std()) * (bodies > 0.6 * bodies.std())
    scene[:8] = scene[-8:] = 0
    scene, field = ndimage.gaussian_filter(scene, 0.6), (slice(None), *[slice(OUTSIDE, -OUTSIDE)] * 2)
    mean = np.maximum(signal.fftconvolve(scene, psf, "same")[field], 0)
    return rng.poisson(1000 * mean / mean.max() + SKY).astype(np.uint16), 1000 * scene[field] / mean.max() + SKY


def decibels(estimate, truth):
    return -10 * np.log10(np.sum((estimate - truth) ** 2) / np.sum(truth**2))


def deconwolf(folder, iterations):
    """Its seconds and its result."""
    flags = f"--float --offset 0 --xyfactor 0 --threads 1 --overwrite --iter {iterations}".split()
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(["dw", *flags, "stack.tif", "psf.tif"], cwd=folder, check=True, capture_output=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, tifffile.imread(Path(folder, "dw_stack.tif"))


if __name__ == "__main__":
    psf = model(SPEC, Instrument(planes=SHAPE[0], side=63)).astype(np.float32)
    counts, truth = stack(psf)
    fixed, results = partial(pisdask.restore, counts, psf, threads=1, **FIXED), []
    fixed(iterations=1)
    step = (processor_seconds(fixed, iterations=129) - processor_seconds(fixed, iterations=1)) / 128
    run = processor_seconds(lambda: results.append(pisdask.restore(counts, psf, threads=1)))
    shared = seconds(lambda: results.append(pisdask.restore(counts, psf)))
    refined = processor_seconds(pisdask.restore, counts, SPEC.replace("1.4", "1.45"), axes="zyx", threads=1)
    print(f"from nominal optics that are refined: {refined:.1f} s")
    print(f"pisdask: {1e3 * step:.0f} ms an iteration, {run:.1f} s with tuning, {decibels(results[0], truth):.2f} dB")
    met = [show(f"{os.cpu_count()} cores over one", run / shared), np.array_equal(*results)]
    if shutil.which("dw"):
        with tempfile.TemporaryDirectory() as scratch:
            tifffile.imwrite(Path(scratch, "stack.tif"), counts)
            tifffile.imwrite(Path(scratch, "psf.tif"), psf)
            deconwolf(scratch, 1)  # it plans its FFTs once
            (short, _), (long, result) = deconwolf(scratch, 10), deconwolf(scratch, 50)
        theirs = (long - short) / 40
        print(f"deconwolf: {1e3 * theirs:.0f} ms an iteration, {long:.1f} s for 50, {decibels(result, truth):.2f} dB")
        met += [show("an iteration, times as fast", theirs / step, 10), show("a run, times as fast", long / run, 3)]
        met.append(show("a run that refines its PSF, times as fast", long / refined, 1))
    sys.exit(not all(met))
