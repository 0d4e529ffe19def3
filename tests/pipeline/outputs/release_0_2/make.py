"""Remakes outputs.zip: small finished and unfinished outputs of release 0.2.0, with their inputs.

Run it from a git checkout, with the test extras installed: python tests/pipeline/outputs/release_0_2/make.py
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

COMMIT = "f9fb871"
HERE = Path(__file__).resolve().parent
COMMON = ["--tile", "16,96", "--gain", "1", "--offset", "0", "--read-noise", "0", "--sparsity", "0.02"]
FIXED = [*COMMON, "--smoothness", "0.2", "--background", "5", "--iterations", "12"]
TUNED = [*COMMON, "--smoothness", "0.2", "--iterations", "12"]
MODEL = ["--psf", "gaussian:sigma=1.5"]
FINISHED = {
    "done.zarr": ["in.zarr", *MODEL, *FIXED],
    "done.ome.zarr": ["in.zarr", *MODEL, *FIXED, "--ome-version", "0.4"],
    "done.ome.tif": ["in.zarr", *MODEL, *FIXED, "--region", "2:,8:200"],
    "done.npy": ["in.zarr", "--psf", "psf.npy", *FIXED],
    "done.fits": ["in.fits", *MODEL, *FIXED],
    "masked.fits": ["in.fits", *MODEL, *FIXED, "--mask", "mask.npy"],
}
UNFINISHED = {name: ["in.zarr", *MODEL, *TUNED] for name in ("half.zarr", "half.ome.zarr", "half.fits")}


def write_inputs(folder):
    rng = np.random.default_rng(0)
    image = rng.poisson(ndimage.gaussian_filter(3000.0 * (rng.random((16, 272)) < 0.004), 1.5) + 5).astype("u2")
    zarr.create_array(folder / "in.zarr", data=image, chunks=(16, 17))
    header = fits.Header({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0, "CRVAL2": 2.0})
    header.update(CRPIX1=1.0, CRPIX2=1.0, CDELT1=-1e-4, CDELT2=1e-4)
    quality = (rng.choice([0, 1, 2, 4, 1024], image.shape, p=[0.96, 0.01, 0.01, 0.01, 0.01])).astype("i2")
    science = fits.ImageHDU(image.astype("f4"), header, "SCI")
    others = [fits.ImageHDU(np.sqrt(image + 1, dtype="f4"), name="ERR"), fits.ImageHDU(quality, name="DQ")]
    fits.HDUList([fits.PrimaryHDU(), science, *others]).writeto(folder / "in.fits")
    np.save(folder / "mask.npy", quality)
    np.save(folder / "psf.npy", ndimage.gaussian_filter(np.pad([[1.0]], 5), 1.5))


def restore(code, folder, output, source, *options):
    cluster = ["--workers", "1", "--dashboard-address", "127.0.0.1:0", "--quiet"]
    command = [sys.executable, "-m", "pisdask", "restore", source, output, *options, *cluster]
    return subprocess.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": code}).returncode


def main():
    with tempfile.TemporaryDirectory() as code, tempfile.TemporaryDirectory(prefix="outputs-") as name:
        archive = subprocess.check_output(["git", "archive", COMMIT, "pisdask"], cwd=HERE.parents[3])
        subprocess.run(["tar", "-x", "-C", code], input=archive, check=True)
        write_inputs(folder := Path(name))
        for output, job in FINISHED.items():
            assert restore(code, folder, output, *job) == 0
        # The last tile fails for as long as the last chunk of the input cannot be read.
        good = (chunk := folder / "in.zarr/c/0/15").read_bytes()
        chunk.write_bytes(b"damaged")
        for output, job in UNFINISHED.items():
            assert restore(code, folder, output, *job) == 1
        chunk.write_bytes(good)
        (folder / "commands.json").write_text(json.dumps(FINISHED | UNFINISHED))
        shutil.make_archive(str(HERE / "outputs"), "zip", folder)


if __name__ == "__main__":
    main()
