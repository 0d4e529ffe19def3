"""A batch of 16 one-tile images on one worker and on two, start-up included. Exits 1 below 1.7 times as fast.

Each image is tuned by itself, as by default. Further words go to `pisdask run`, such as --tune-once.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import zarr
from processes import pisdask

PSF, ACROSS, SIDE = "moffat:fwhm=4", 4, 512


def main(folder, more):
    pisdask("simulate", field := folder / "field.zarr", "--shape", ACROSS * SIDE, "--psf", PSF, "--quiet")
    wells = zarr.load(field).reshape(ACROSS, SIDE, ACROSS, SIDE)
    for row, column in np.ndindex(ACROSS, ACROSS):
        np.save(folder / f"well{row}{column}.npy", wells[row, :, column])
    (pipeline := folder / "plate.toml").write_text(f'input = "*.npy"\npsf = "{PSF}"\n')
    seconds = []
    for workers in (1, 2):
        output = folder / f"{workers}" / "{name}.zarr"
        run = pisdask("run", pipeline, "--output", output, "--workers", workers, "--quiet", *more)
        print(f"--workers {workers}: {run}; {run.client_seconds:.1f} s of the client's processor", flush=True)
        seconds.append(run.seconds)
    print(f"two workers over one: {seconds[0] / seconds[1]:.2f}")
    return seconds[0] / seconds[1] >= 1.7


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not main(Path(scratch), sys.argv[1:]))
