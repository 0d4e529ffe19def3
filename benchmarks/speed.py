"""Every speed target, as medians of ratios from one run. Exits 1 on a miss.

Usage: speed.py [--rounds N] [--cases FOLDER] [iteration] [recipe] [scaling] [sources] [quality]
FOLDER holds the cases for `quality`, each an .npz file of counts, psf and truth; without it, built-in scenes serve.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import processes
import quality as scored
import zarr
from scipy import signal
from skimage.restoration import richardson_lucy
from training_set import blank

import pisdask
from pisdask.model.view import View
from pisdask.psf.parametric.registry import model
from pisdask.solvers.method import Weights
from pisdask.solvers.pis.sources.detection import THRESHOLD, compact_sources

FIXED = {"gain": 1, "offset": 0, "read_noise": 0, "background": 5, "sparsity": 0.02, "smoothness": 0.25}
FLAGS = [word for name, value in FIXED.items() for word in ("--" + name.replace("_", "-"), value)]
RECIPE = """
import sys, dask.array as da, distributed, numpy as np
from skimage.restoration import richardson_lucy
psf, workers, side = np.load(sys.argv[3]), int(sys.argv[4]), int(sys.argv[5])
with distributed.Client(n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"):
    image = da.from_zarr(sys.argv[1]).astype("f4").rechunk(side)
    depth = tuple(n - 1 if blocks > 1 else 0 for n, blocks in zip(psf.shape, image.numblocks))
    options = dict(psf=psf, num_iter=30, clip=False, meta=np.empty((0,) * psf.ndim, "f4"))
    image.map_overlap(richardson_lucy, depth=depth, boundary="reflect", **options).to_zarr(sys.argv[2])
"""


def moffat(*shape):
    psf = (1 + sum(x**2 for x in np.ogrid[tuple(slice(-(n // 2), n // 2 + 1) for n in shape)]) / 15.4) ** -3
    return (psf / psf.sum()).astype(np.float32)


def cone(*shape):
    """It widens away from the focus, as a microscope's PSF does, which no short sum of separable terms follows."""
    z, y, x = np.ogrid[tuple(slice(-(n // 2), n // 2 + 1) for n in shape)]
    variance = (1.2 + 0.15 * abs(z)) ** 2
    psf = np.exp(-(x**2 + y**2) / (2 * variance) - z**2 / 32) / variance
    return (psf / psf.sum()).astype(np.float32)


def skewed(psf):
    return psf * np.linspace(0.8, 1.2, psf.shape[-2], dtype=np.float32)[:, None]


def seconds(function, *arguments, **options):
    start = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - start


def processor_seconds(function, *arguments, **options):
    start = time.process_time()
    function(*arguments, **options)
    return time.process_time() - start


def show(text, values, least=0, most=np.inf):
    value = np.median(values)
    met = least <= value <= most
    print(f"{text}: {value:.2f}" + ("" if met else f", MISSED ({least or most})"), flush=True)
    return met


@contextmanager
def one_core():
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    yield
    os.sched_setaffinity(0, cores)


def iteration_round(ours, theirs, steps):
    """Ours is the difference of a long and a short run. Each is warmed first, so what is done once does not count."""
    ours(iterations=1)
    us = (processor_seconds(ours, iterations=1 + steps) - processor_seconds(ours, iterations=1)) / steps
    theirs(1)
    them = processor_seconds(theirs, steps // 4) / (steps // 4)
    return us, them


def iteration(folder, rounds):
    met, rng = [], np.random.default_rng(0)
    plane, stack = (1024, 1024), (48, 256, 256)
    cases = [
        (plane, "Moffat", moffat(25, 25), 48),
        (plane, "skewed Moffat", skewed(moffat(25, 25)), 32),
        (plane, "Gaussian", model("gaussian:sigma=3").astype(np.float32), 48),
        (plane, "Airy", model("airy:radius=4").astype(np.float32), 48),
        (plane, "wide wings", moffat(257, 257), 32),
        (stack, "Moffat", moffat(25, 17, 17), 32),
        (stack, "cone", cone(25, 17, 17), 32),
        (stack, "skewed cone", skewed(cone(25, 17, 17)), 32),
    ]
    for shape, name, psf, steps in cases:
        image = rng.poisson(rng.gamma(2, 20, shape)).astype(np.float32)
        ours = partial(pisdask.restore, image, psf, threads=1, **FIXED)
        theirs = partial(richardson_lucy, image, psf, clip=False)
        with one_core():
            us, them = np.transpose([iteration_round(ours, theirs, steps) for _ in range(rounds)])
        costs = np.median([us, them], 1) / image.size * 1e9
        print("{} {}: ns a pixel: pisdask {:.0f}, scikit-image {:.0f}".format(shape, name, *costs))
        met.append(show("  times as fast", them / us, least=3))
    return all(met)


def mosaic(folder, side):
    """One simulated field, repeated."""
    if not (field := Path(folder, "field.zarr")).exists():
        np.save(Path(folder, "psf.npy"), moffat(25, 25))
        processes.pisdask("simulate", field, "--shape", 2048, "--psf", Path(folder, "psf.npy"), "--quiet")
    if not (path := Path(folder, f"{side}.zarr")).exists():
        counts = np.tile(zarr.load(field), (-(-side // 2048),) * 2)[:side, :side]
        zarr.create_array(path, data=counts, chunks=(1024, 1024))
    return path


def restored(folder, side, workers=2):
    files = [mosaic(folder, side), Path(folder, "out.zarr"), "--psf", Path(folder, "psf.npy")]
    run = processes.pisdask("restore", *files, *FLAGS, "--iterations", 30, "--workers", workers, "--overwrite", "-q")
    print(f"  {side}², --workers {workers}: {run}")
    return run


def recipe_seconds(source, output, psf, workers=2, side=1024):
    """A whole run of scikit-image under `map_overlap`, on chunks of `side`. Only the axes that are cut overlap."""
    arguments = map(str, (source, output, psf, workers, side))
    return seconds(subprocess.run, [sys.executable, "-c", RECIPE, *arguments], check=True)


def recipe(folder, rounds):
    """The long runs are made a third as often."""
    ratios = []
    for number in range(max(1, rounds // 3)):
        files = [mosaic(folder, 8192), Path(folder, f"usual{number}.zarr"), Path(folder, "psf.npy")]
        usual = recipe_seconds(*files)
        print(f"  8192², the usual recipe: {usual:.0f} s")
        ratios.append(usual / restored(folder, 8192).seconds)
    return show("times as fast as the recipe", ratios, least=5)


def scaling(folder, rounds):
    """At two sizes: in the smaller, start-up counts for more, and a tenth of it does not fill a window of tiles."""
    met = []
    for side in (8192, 16384):
        ratios = []
        for _ in range(max(1, rounds // 3)):
            one, two, tenth = restored(folder, side, 1), restored(folder, side), restored(folder, round(side / 10**0.5))
            ratios.append((one.seconds / two.seconds, two.seconds / tenth.seconds, two.worker_mb / tenth.worker_mb))
        faster, longer, memory = np.transpose(ratios)
        met += [
            show(f"{side}²: two workers over one", faster, least=1.8),
            show(f"{side}² over a tenth of it: time", longer, most=11),
            show(f"{side}² over a tenth of it: memory", memory, most=1.25),
        ]
    return all(met)


def star_field(side, count, psf):
    """With signal-to-noise ratios from about 10 to 500."""
    rng, canvas = np.random.default_rng(count), blank((side, side))
    for place in rng.uniform(0, side, (count, 2)):
        canvas.add_blob(place, 0.65, 400 * 300 ** (rng.random() ** 2))
    counts = rng.poisson(np.maximum(signal.fftconvolve(canvas.values, psf, "same"), 0) + 150)
    return View.plain(counts.astype(np.float32), psf, 150)


def sources(folder, rounds, side=512, counts=(25, 250, 2500)):
    """The compact sources of a tile, and of one that is ten times as crowded."""
    psf, weights, times = model("moffat:fwhm=3.6"), Weights(points=THRESHOLD, point_size=0.65**2), []
    for count in counts:
        view = star_field(side, count, psf)
        compact_sources(view, weights)
        with one_core():
            times.append(np.median([processor_seconds(compact_sources, view, weights) for _ in range(rounds)]))
        print(f"{count} stars on {side}²: {times[-1]:.3f} s")
    pairs = zip(counts[1:], times[1:], times, strict=False)
    met = [show(f"{count} stars over a tenth of them: time", more / less, most=10) for count, more, less in pairs]
    return all(met)


def race(counts, psf, truth):
    """Seconds for scikit-image's best result, and for the tuned default to match it, without and with its tuning."""
    best, steps = scored.best_richardson_lucy(counts, psf, truth)
    theirs = seconds(richardson_lucy, counts.astype(np.float32), psf.astype(np.float32), steps, clip=False)
    with tempfile.TemporaryDirectory() as folder:
        np.save(source := Path(folder, "counts.npy"), counts)
        plan = pisdask.restore_file(source, Path(folder, "out.zarr"), psf, dry_run=True)
    for steps in np.unique(np.geomspace(2, plan.settings["iterations"], 16).round()):
        options = plan.settings | {"psf": psf, "iterations": steps, "threads": 1}
        if scored.decibels(pisdask.restore(counts, **options), truth) >= best:
            ours = seconds(pisdask.restore, counts, **options)
            return theirs, ours, ours + plan.tuning_seconds
    return theirs, np.inf, np.inf


def cases(given):
    if given:
        for path in sorted(Path(given).glob("*.npz")):
            with np.load(path) as case:
                yield path.stem, case["counts"], case["psf"], case["truth"]
        return
    for name, scene, spec in scored.scenes():
        psf = model(spec)
        blurred = np.maximum(signal.fftconvolve(scene, psf, "valid"), 0)
        truth = scene[tuple(slice(n // 2, -(n // 2)) for n in psf.shape)] * 247 / blurred.max() + 8
        yield name, np.random.default_rng(0).poisson(blurred * 247 / blurred.max() + 8), psf, truth


def quality(folder, rounds, given=None):
    for name, *case in cases(given):
        with one_core():
            times = race(*case)
        print("{}: Richardson-Lucy's best in {:.2f} s; pisdask {:.2f} s, {:.1f} s with tuning".format(name, *times))
    return True


if __name__ == "__main__":
    parts = {part.__name__: part for part in (iteration, recipe, scaling, sources, quality)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--cases", metavar="FOLDER")
    parser.add_argument("parts", nargs="*", default=list(parts))
    chosen = parser.parse_args()
    parts["quality"] = partial(quality, given=chosen.cases)
    sys.stdout.reconfigure(line_buffering=True)
    with tempfile.TemporaryDirectory() as scratch:
        results = [parts[name](scratch, chosen.rounds) for name in chosen.parts]
    sys.exit(not all(results))
