"""What `pisdask combine` costs as images are added, through the whole command on two workers. Exits 1 on a miss.

`peer` sets a tile scan beside multiview-stitcher's registration and fusion, in the Python that `--peer` names.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
from astropy.io import fits
from processes import pisdask as command
from scipy import ndimage, signal
from speed import show

import pisdask
from pisdask import regions
from pisdask.evaluation.phantoms import draw
from pisdask.psf.parametric.registry import model

AIRY, SEEING, ROOM = "airy:radius=4", (3.6, 2.8, 5, 3.2, 5.6, 4.2), 64
QUIET = ("--json", "--quiet", "--workers", 2, "--overwrite")


def part(light, at, side):
    """At any fraction of a pixel."""
    start = np.floor(at).astype(int) + ROOM - 8
    around = light[start[0] : start[0] + side + 16, start[1] : start[1] + side + 16]
    return np.maximum(ndimage.shift(around, np.floor(at) - at, order=5)[8:-8, 8:-8], 0)


def exposures(folder, count, side, distorted=False):
    """Their files and the options for their PSFs. They are dithered by up to 40 px, and headers are 0.3 px off."""
    rng, scene, words = np.random.default_rng(1), 3000 * draw("stars", regions.whole((side + 2 * ROOM,) * 2), 1), []
    lights = [signal.oaconvolve(scene, model(f"moffat:fwhm={fwhm}"), "same") for fwhm in SEEING]
    for n in range(count):
        at = rng.uniform(0, 40, 2) * (n > 0)
        counts = rng.poisson(part(lights[n % 6], at, side) * rng.uniform(0.7, 1) + rng.uniform(100, 200))
        y, x = side / 2 - at + rng.normal(0, 0.3, 2)
        cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 10, "CRVAL2": 20, "CRPIX1": x, "CRPIX2": y}
        # A turn too slight to matter, which takes the same path as any distortion.
        cards |= {"CD1_1": -1e-4, "CD2_2": 1e-4, "CD1_2": 1e-9 * n * distorted}
        fits.writeto(path := folder / f"{n:03}.fits", counts.astype(np.float32), fits.Header(cards), overwrite=True)
        words.append((path, "--psf", f"moffat:fwhm={SEEING[n % 6]}"))
    return words


def combined(words, output, *more):
    return command(
        "combine", *(own[0] for own in words), output, *(word for own in words for word in own[1:]), *more, *QUIET
    )


def scan(folder, rows, columns, side, step):
    """Its TileConfiguration.txt, the scene, and the true places. The stage is up to 3 px off, and corners are dim."""
    folder.mkdir()
    rng, stated = np.random.default_rng(2), step * np.mgrid[:rows, :columns].reshape(2, -1).T
    period = min(max(rows, columns), 2048 // step) * step  # beyond which the scene repeats
    scene = (
        1500 * draw("cells", regions.whole((period, period)), 2)
        + 200 * ndimage.gaussian_filter(rng.random((period,) * 2) < 0.01, 1.2, output=float) * 9
        + 40
    )
    scene = np.pad(scene, (ROOM, ROOM + side), "wrap")
    light, (y, x) = signal.oaconvolve(scene, model(AIRY), "same"), np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    flat, errors = 1 - 0.15 * (y**2 + x**2), rng.uniform(-3, 3, stated.shape) * stated.any(1)[:, None]
    for n, (at, error) in enumerate(zip(stated, errors, strict=True)):
        tifffile.imwrite(
            folder / f"{n}.tif", rng.poisson(flat / flat.mean() * part(light, at % period + error, side)).astype("u2")
        )
    lines = [f"{n}.tif; ; ({x}, {y})" for n, (y, x) in enumerate(stated)]
    (path := folder / "TileConfiguration.txt").write_text("\n".join(["dim = 2", *lines]))
    return path, scene[ROOM:, ROOM:], stated + errors


def six(folder, _):
    met = []
    for name, distorted in (("shifted", False), ("also turned", True)):
        words = exposures(folder, 6, 2048, distorted)
        one = command("restore", words[0][0], folder / "one.zarr", *words[0][1:], *QUIET)
        every = combined(words, folder / "six.zarr")
        print(f"2048², {name}: one exposure {one}; six {every}")
        met.append(show("six exposures over one", every.seconds / one.seconds, most=3))
    return all(met)


def memory(folder, _):
    words = exposures(folder, 100, 640)
    few, many = (combined(words[:count], folder / "deep.zarr") for count in (10, 100))
    print(f"640²: 10 exposures {few}; 100 {many}")
    return show("a worker's memory for 100 exposures over 10", many.worker_mb / few.worker_mb, most=1.1)


def growth(folder, _):
    few, many = (
        command("combine", scan(folder / str(n), 4, n, 512, 460)[0], folder / "scan.zarr", "--psf", AIRY, *QUIET)
        for n in (6, 60)
    )
    print(f"fields of 512²: 24 take {few}; 240 {many}")
    return show("the time for ten times the fields", many.seconds / few.seconds, most=11)


def planning(folder, _):
    found = command(
        "combine", scan(folder / "many", 100, 100, 128, 108)[0], folder / "x.zarr", "--psf", AIRY, "--dry-run", *QUIET
    )
    print(f"a dry run of 10,000 files of 128², with its tuning: {found}")
    return show("minutes to plan", found.seconds / 60, most=1)


def peer(folder, python):
    path, scene, true = scan(folder / "scan", 4, 4, 512, 460)
    ours = command("combine", path, folder / "ours.npy", "--psf", AIRY, *QUIET)

    def report(name, seconds, image, places):
        image, places = image[16:1870, 16:1870], np.subtract(places, places[0])
        error = np.sqrt(np.mean((image - scene[16:1870, 16:1870]) ** 2))
        off = np.sqrt(np.mean((places - true) ** 2))
        print(f"{name}: {seconds:.1f} s, places off by {off:.3f} px, error {error:.1f} photons")
        return error

    error = report(
        "pisdask", ours.seconds, np.load(folder / "ours.npy"), [own["offset"] for own in ours.summary["images"]]
    )
    if not python:
        return True
    started = time.perf_counter()
    subprocess.run([python, Path(__file__).with_name("stitcher_peer.py"), path], check=True)
    seconds, fused = time.perf_counter() - started, np.load(path.with_name("fused.npy"))
    places = json.loads(path.with_name("places.json").read_text())
    theirs = report("multiview-stitcher", seconds, fused, places)
    started = time.perf_counter()
    restored = pisdask.restore(fused, AIRY)
    both = report("that, and then pisdask.restore", seconds + time.perf_counter() - started, restored, places)
    return error < min(theirs, both)


def main():
    parts = {own.__name__: own for own in (six, memory, growth, planning, peer)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}")
    parser.add_argument("--peer", metavar="PYTHON", help="one that has multiview-stitcher")
    chosen, met = parser.parse_args(), []
    if unknown := set(chosen.parts) - parts.keys():
        parser.error(f"there is no part {unknown.pop()}")
    for name in chosen.parts or parts:
        with tempfile.TemporaryDirectory() as folder:
            combined(exposures(Path(folder), 2, 256), Path(folder, "warm.zarr"))  # compiles the kernels
            met.append(parts[name](Path(folder), chosen.peer))
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
