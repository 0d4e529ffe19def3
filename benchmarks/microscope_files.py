"""Memory while each microscope format is converted and restored, at two sizes. Exits 1 if it grows by a quarter.

It needs 1 GB of temporary disk space. Give endings, such as .nd2, to run only those.
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
from processes import pisdask

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import makers

SIDE, PLANES = 1024, (16, 160)  # the smaller fills a chunk of the output
QUICK = ["--psf", "gaussian:sigma=2", "--sparsity", 0.02, "--smoothness", 0.25, "--iterations", 1, "--workers", 1]


def write_folder(path, data):
    path.mkdir()
    for z, plane in enumerate(data[0, 0, 0]):
        tifffile.imwrite(path / f"plane_z{z}.tif", plane)


WRITERS = makers.WRITERS | {
    ".zstd.czi": partial(makers.write_czi, compression="zstd1:ExplicitLevel=1"),
    ".planes": write_folder,
}


def peaks(ending, planes):
    plane = np.random.default_rng(0).poisson(20 + 10 * np.sin(np.arange(SIDE) / 9), (SIDE, SIDE)).astype(np.uint16)
    with tempfile.TemporaryDirectory() as folder:
        WRITERS[ending](source := Path(folder, "in" + ending), np.broadcast_to(plane, (1, 1, 1, planes, SIDE, SIDE)))
        converted = pisdask("convert", source, Path(folder, "copy.ome.zarr"))
        restored = pisdask("restore", source, Path(folder, "out.zarr"), *QUICK, "--quiet")
    print(f"{ending} {planes * plane.nbytes / 1e6:.0f} MB: convert {converted}; restore {restored}", flush=True)
    return np.array([converted.client_mb, restored.client_mb, restored.worker_mb])


def main():
    sizes = [[peaks(ending, planes) for planes in PLANES] for ending in sys.argv[1:] or WRITERS]
    return any((large > 1.25 * small).any() for small, large in sizes)


if __name__ == "__main__":
    sys.exit(int(main()))
