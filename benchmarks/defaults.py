"""Runs with no settings, tuning included, against 30 iterations of scikit-image's Richardson-Lucy. Exits 1 on a miss.

`core` takes the processor's time for an array, on one core. `shell` takes the wall time of whole commands on two
workers, from Zarr to Zarr, with the peer under `map_overlap`. Kernels are compiled beforehand.
"""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import zarr
from scipy import signal
from skimage.restoration import richardson_lucy
from speed import one_core, processor_seconds, recipe_seconds, seconds
from training_set import filaments

import pisdask
from pisdask import regions
from pisdask.evaluation.phantoms import draw
from pisdask.pipeline import from_array
from pisdask.pipeline.outputs.destination import runs_at
from pisdask.pipeline.tiling.effort import slowness
from pisdask.pipeline.tiling.plan import make_plan
from pisdask.psf.parametric.registry import model

SEED, WORKERS = 31, 2
DRAWN_SIDE = {2: 1024, 3: 256}  # of a scene, beyond which it is mirrored. Also the peer's chunks on two workers.
PEER_SIDE = 1024  # on one core


@dataclass(frozen=True)
class Job:
    """`peak` is the photons of a scene whose brightness is 1. On one core, we must be `least` times as fast."""

    scene: str
    shape: tuple
    spec: str
    peak: float
    sky: float
    least: float

    def observed(self):
        """The counts and their PSF."""
        rng, psf = np.random.default_rng(SEED), model(self.spec).astype(np.float32)
        drawn = np.minimum(self.shape, DRAWN_SIDE[psf.ndim])
        size, more = tuple(drawn + psf.shape - 1), [(0, n) for n in self.shape - drawn]
        scene = filaments(rng, size) if self.scene == "filaments" else draw(self.scene, regions.whole(size), SEED)
        # Mirroring the blurred scene would leave creases that no optics can make.
        light = signal.oaconvolve(np.pad(scene.astype(np.float32), more, "reflect"), psf, "valid")
        return rng.poisson(self.peak * np.maximum(light, 0) + self.sky).astype(np.uint16), psf


CELLS, SKY = ("airy:radius=4", 1500, 40), ("moffat:fwhm=3.6", 3000, 150)
JOBS = {
    "small-cells": Job("cells", (512, 512), *CELLS, least=0.2),
    "small-sky": Job("stars", (512, 512), *SKY, least=0.15),
    "large-cells": Job("cells", (4096, 4096), *CELLS, least=2),
    "large-sky": Job("stars", (4096, 4096), *SKY, least=1),
    "stack": Job("filaments", (48, 512, 512), "gaussian:sigma=2.3,1.4,1.4", 4000, 8, least=1.5),
}


def peer_in_tiles(counts, psf):
    """They overlap by the PSF's radius."""
    for tile in regions.grid(counts.shape, (PEER_SIDE,) * psf.ndim):
        outer = regions.grown(tile, [n // 2 for n in psf.shape], counts.shape)
        richardson_lucy(counts[outer].astype(np.float32), psf, 30, clip=False)


def core(counts, psf):
    """Our seconds and the peer's, and the plan's estimate over the time that the tiles took."""
    plans = []

    def planned(*arguments):
        plans.append((make_plan(*arguments), time.process_time()))
        return plans[-1][0]

    with one_core(), mock.patch.object(from_array, "make_plan", planned):
        pisdask.restore(counts[..., :96, :96], psf, workers=1)
        ours = processor_seconds(pisdask.restore, counts, psf, workers=1)
        plan, tiles_began = plans[-1]
        estimate = plan.seconds * slowness() / (time.process_time() - tiles_began)
        return ours, processor_seconds(peer_in_tiles, counts, psf), estimate


def shell(counts, psf):
    """The same, with the estimate as it is printed."""
    with tempfile.TemporaryDirectory() as folder:
        source, kernel, output = (Path(folder, name) for name in ("in.zarr", "psf.npy", "out.zarr"))
        side, said = DRAWN_SIDE[psf.ndim], []
        zarr.create_array(source, data=counts, chunks=tuple(min(n, side) for n in counts.shape))
        np.save(kernel, psf)

        def restore():
            words = "-m", "pisdask", "restore", source, output, "--psf", kernel, "--workers", WORKERS
            said.append(subprocess.run([sys.executable, *map(str, words)], capture_output=True, text=True))
            if said[-1].returncode:
                sys.exit(f"pisdask restore failed:\n{said[-1].stderr}")

        pisdask.restore(counts[..., :96, :96], psf, workers=1)  # fills the kernels' cache
        ours = seconds(restore)
        number, unit = re.search(r"^work: about ([\d.]+) (s|min)", said[-1].stderr, re.MULTILINE).groups()
        estimate = float(number) * {"s": 1, "min": 60}[unit] / runs_at(output)[0].record.seconds["tiles"]
        shutil.rmtree(output)
        return ours, recipe_seconds(source, output, kernel, WORKERS, side), estimate


def spread(values, digits):
    extremes = f" ({min(values):.{digits}f} to {max(values):.{digits}f})" if len(values) > 1 else ""
    return f"{np.median(values):.{digits}f}{extremes}"


def compared(way, name, repeats):
    counts, psf = JOBS[name].observed()
    ours, theirs, estimates = np.transpose([way(counts, psf) for _ in range(repeats)])
    met = way is shell or (np.median(theirs / ours) >= JOBS[name].least and 1 / 2 <= np.median(estimates) <= 2)
    print(
        f"{name}, {regions.describe_shape(counts.shape)}: pisdask {spread(ours, 1)} s, scikit-image "
        f"{spread(theirs, 1)} s, {spread(theirs / ours, 2)} times as fast; the plan expects {spread(estimates, 2)} "
        f"of the tiles' time{'' if met else ', MISSED'}",
        flush=True,
    )
    return met


def main():
    ways = {way.__name__: way for way in (core, shell)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("way", choices=ways)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"all or part of a name: {', '.join(JOBS)}")
    parser.add_argument("--repeats", type=int, default=1)
    chosen = parser.parse_args()
    if unknown := [part for part in chosen.cases if not any(part in name for name in JOBS)]:
        parser.error(f"no case is named {unknown[0]}; give any of {', '.join(JOBS)}")
    if chosen.repeats < 1:
        parser.error(f"--repeats is {chosen.repeats}; give at least 1")
    names = [name for name in JOBS if any(part in name for part in chosen.cases or [""])]
    met = [compared(ways[chosen.way], name, chosen.repeats) for name in names]
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
