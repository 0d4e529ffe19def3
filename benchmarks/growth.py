"""Peak memory and tuning time as the mosaic grows, with everything on auto.

Exits 1 if memory grows by a fifth from the first size to the last, or tuning takes a quarter of a run from 8192² up.
Usage: growth.py [SIDE ...]
"""

import sys
import tempfile
from pathlib import Path

from processes import pisdask

PSF = "moffat:fwhm=4,beta=3"


def main(sides):
    runs = []
    for side in sides:
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "in.zarr")
            pisdask("simulate", source, "--shape", side, "--psf", PSF)
            runs.append(pisdask("restore", source, Path(folder, "out.zarr"), "--psf", PSF, "--workers", 2, "--json"))
        summary = runs[-1].summary
        tuning = f"tuning {summary['tuning_seconds']:.1f} s ({summary['tuning_seconds'] / summary['seconds']:.0%})"
        print(f"{side}²: {runs[-1]}, {summary['settings']['iterations']} iterations, {tuning}", flush=True)
    growth = max(runs[-1].worker_mb / runs[0].worker_mb, runs[-1].client_mb / runs[0].client_mb)
    print(f"peak memory, last over first: {growth:.2f}")
    large = [run.summary for side, run in zip(sides, runs, strict=True) if side >= 8192]
    return growth > 1.2 or any(run["tuning_seconds"] > run["seconds"] / 4 for run in large)


if __name__ == "__main__":
    sys.exit(main([int(word) for word in sys.argv[1:]] or [4096, 8192, 13000]))
