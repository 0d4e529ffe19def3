"""Memory while a 2 GB FITS file and a 2 GB TIFF file are converted and restored. Exits 1 if any process passes 1 GB.

It needs 7 GB of temporary disk space.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile
from astropy.io import fits
from processes import pisdask

SIDE, BAND = 23040, 512
QUICK = ["--psf", "gaussian:sigma=2", "--sparsity", 0.02, "--smoothness", 0.25, "--iterations", 1, "--workers", 2]


def write_fits(path, band):
    header = fits.PrimaryHDU(band).header
    header["NAXIS2"] = SIDE
    with fits.StreamingHDU(str(path), header) as stream:
        for _ in range(SIDE // BAND):
            stream.write(band)


def write_tiff(path, band):
    tiles = (band[:, x : x + BAND] for _ in range(SIDE // BAND) for x in range(0, SIDE, BAND))
    tifffile.imwrite(path, tiles, shape=(SIDE, SIDE), dtype=band.dtype, tile=(BAND, BAND), bigtiff=True)


def main():
    rng = np.random.default_rng(0)
    band = rng.poisson(20 + 10 * np.sin(np.arange(SIDE) / 9), (BAND, SIDE)).astype(np.float32)
    peak = 0
    for ending, write in ((".fits", write_fits), (".tif", write_tiff)):
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "in" + ending)
            write(source, band)
            for command, output, options in (("convert", "copy.ome.zarr", []), ("restore", "out" + ending, QUICK)):
                run = pisdask(command, source, Path(folder, output), *options)
                print(f"{command} {source.stat().st_size / 1e9:.1f} GB {ending} to {output}: {run}", flush=True)
                peak = max(peak, run.client_mb, run.worker_mb)
    return peak > 1000


if __name__ == "__main__":
    sys.exit(main())
