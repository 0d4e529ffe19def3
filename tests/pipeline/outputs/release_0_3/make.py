"""Remakes outputs.zip: small outputs of release 0.3.0, with their inputs, what it printed and its public names.

Run it from a git checkout, with the test extras installed: python tests/pipeline/outputs/release_0_3/make.py
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import zarr
from astropy.io import fits
from scipy import ndimage

COMMIT = "043e0cb"
HERE = Path(__file__).resolve().parent
CAMERA = ["--gain", "1", "--offset", "0", "--read-noise", "0"]
WEIGHTS = ["--sparsity", "0.02", "--smoothness", "0.2", "--iterations", "12"]
STRIP = ["in.zarr", "--psf", "gaussian:sigma=1.5", "--tile", "8,96", *CAMERA, *WEIGHTS]
STARS = ["--tile", "16,48", "--mask", "in.fits[DQ]", "--mask-bits", "all", *CAMERA, *WEIGHTS, "--background", "20"]
FINISHED = {
    "done.zarr": [*STRIP, "--background", "5"],
    "done.fits": ["in.fits", "--psf", "auto", *STARS],
    "tuned.ome.tif": ["nebula.npy", "--psf", "gaussian:sigma=1.2", "--region", ":32,:32", *WEIGHTS[2:]],
    "refined.npy": ["in.fits", "--psf", "gaussian:sigma=1.35", "--psf-refine", *STARS],
    "correlated.zarr": ["resampled.npy", "--psf", "psf.npy", "--region", ":32,:32", *WEIGHTS],
    "series.ome.zarr": ["series.npy", "--psf", "gaussian:sigma=1.5", "--axes", "tyx", *CAMERA, *WEIGHTS],
}
UNFINISHED = dict.fromkeys(("half.zarr", "half.ome.zarr", "half.fits"), STRIP)
# The release's command, but for one thing: its records name their files as typed, not by this machine's paths.
COMMAND = """
import runpy, pisdask.pipeline.outputs.record as record
record.full_name = str
runpy.run_module("pisdask", run_name="__main__")
"""
NAMES = """
import inspect, json, click, pisdask
from pisdask.cli.main import main
from pisdask.settings import model, pipeline_file
commands = {name: main.get_command(None, name) for name in main.list_commands(click.Context(main))}
functions = {name: found for name in pisdask.__all__ if inspect.isfunction(found := getattr(pisdask, name))}
print(json.dumps({
    "flags": {name: [flag for p in c.params for flag in p.opts + p.secondary_opts] for name, c in commands.items()},
    "keys": [*pipeline_file._OWN_KEYS, *model.OPTIONS],
    "tables": pipeline_file._TABLES,
    "exported": pisdask.__all__,
    "parameters": {name: list(inspect.signature(found).parameters) for name, found in functions.items()},
}))
"""


def write_inputs(folder):
    rng = np.random.default_rng(0)
    strip = rng.poisson(ndimage.gaussian_filter(3000.0 * (rng.random((8, 272)) < 0.004), 1.5) + 5).astype("u2")
    zarr.create_array(folder / "in.zarr", data=strip, chunks=(8, 34))
    y, x = np.indices((48, 48))
    places = np.reshape(np.meshgrid([9, 24, 39], [9, 24, 39]), (2, -1)).T + rng.uniform(-1, 1, (9, 2))
    stars = sum(rng.uniform(300, 900) * np.exp(-((y - a) ** 2 + (x - b) ** 2) / (2 * 1.2**2)) for a, b in places)
    image = rng.poisson(stars + 20 + 6 * np.exp(-((y - 17) ** 2 + (x - 30) ** 2) / (2 * 9**2))).astype("i2")
    header = fits.Header({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0, "CRVAL2": 2.0})
    header.update(CRPIX1=1.0, CRPIX2=1.0, CDELT1=-1e-4, CDELT2=1e-4)
    quality = fits.ImageHDU((rng.random(image.shape) < 0.003).astype("i2"), name="DQ")
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(image, header, "SCI"), quality]).writeto(folder / "in.fits")
    wide, waves = np.pad(stars, (0, 48)), np.sin(np.arange(96) / 7)
    np.save(folder / "nebula.npy", rng.poisson(wide / 5 + 3 + 2 * np.outer(waves, waves)).astype("u1"))
    resampled = ndimage.gaussian_filter(rng.poisson(wide / 5 + 50).astype(float), 0.55)
    np.save(folder / "resampled.npy", resampled.round().astype("u1"))
    np.save(folder / "psf.npy", ndimage.gaussian_filter(np.pad([[1.0]], 5), 1.35))
    np.save(folder / "series.npy", rng.poisson(np.multiply.outer([1, 0.5, 0.2], stars[:32, :32] + 40)).astype("u2"))


def run(code, folder, script, *arguments):
    command, environment = [sys.executable, "-c", script, *arguments], os.environ | {"PYTHONPATH": code}
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def restore(code, folder, output, source, *options):
    cluster = ["--workers", "1", "--dashboard-address", "127.0.0.1:0", "--json"]
    return run(code, folder, COMMAND, "restore", source, output, *options, *cluster)


def main():
    with tempfile.TemporaryDirectory() as code, tempfile.TemporaryDirectory(prefix="outputs-") as name:
        archive = subprocess.check_output(["git", "archive", COMMIT, "pisdask"], cwd=HERE.parents[3])
        subprocess.run(["tar", "-x", "-C", code], input=archive, check=True)
        write_inputs(folder := Path(name))
        printed = {}
        for output, job in FINISHED.items():
            done = restore(code, folder, output, *job)
            assert done.returncode == 0, done.stderr
            flags = done.stderr.split("settings:")[1].splitlines()[0].split()
            printed[output] = {"flags": flags, "summary": json.loads(done.stdout) | {"output": output}}
        # The last tile fails for as long as the last chunk of the input cannot be read.
        good = (chunk := folder / "in.zarr/c/0/7").read_bytes()
        chunk.write_bytes(b"damaged")
        for output, job in UNFINISHED.items():
            assert restore(code, folder, output, *job).returncode == 1
        chunk.write_bytes(good)
        (folder / "commands.json").write_text(json.dumps(FINISHED | UNFINISHED))
        (folder / "printed.json").write_text(json.dumps(printed))
        (folder / "names.json").write_text(json.dumps(json.loads(run(code, folder, NAMES).stdout)))
        shutil.make_archive(str(HERE / "outputs"), "zip", folder)
        assert not any(name.encode() in file.read_bytes() for file in folder.rglob("*") if file.is_file())


if __name__ == "__main__":
    main()
