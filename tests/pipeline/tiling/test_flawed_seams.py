"""A mosaic with every flaw and map at once: tiled, lazily, on a cluster and resumed."""

import json
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from fields import P, flags, load_zarr, poisson
from scipy import ndimage
from tuned import stars

import pisdask

SHAPE, SOLVER = (150, 330), {"sparsity": 0.02, "smoothness": 0.2, "iterations": 32}
Y, X = np.indices(SHAPE)
DEPTH, PADDING = 1 + 3.0 * (X > 130) + Y / 100, (X + 0.5 * Y < 60) | ((Y > 100) & (X > 200) & (X < 260))
HITS = (np.random.default_rng(3).random(SHAPE) < 1e-3) & ~ndimage.binary_dilation(PADDING, iterations=4)
RATE = ndimage.uniform_filter(poisson(stars(SHAPE, P, 80, 3e4, 1e-3) * DEPTH) / DEPTH, 2) + 3000 * HITS
IMAGE = np.where(PADDING, 0, RATE).astype(np.float32)
MAPS = {"weight": DEPTH, "variance": RATE / DEPTH, "error": np.sqrt(RATE / DEPTH), "exposure": DEPTH}


@pytest.mark.parametrize("name", MAPS)
def test_tiles_and_a_lazy_result_match_the_whole(name):
    image, options = IMAGE * (DEPTH if name == "exposure" else 1), SOLVER | {name: MAPS[name]}
    whole = pisdask.restore(image, P, **options)
    tiled = pisdask.restore(image, P, tile=(75, 110), **options)
    lazy = pisdask.restore(da.from_array(image, 100), P, tile=110, **options).compute(scheduler="sync")
    assert not whole[PADDING].any()
    assert max(np.abs(other - whole).max() for other in (tiled, lazy)) < 1e-3 * whole.max()


def test_the_flaws_are_said_and_counted_alike_after_resuming(restore_cli, cli):
    for name, array in {"in": IMAGE, "psf": P, "weight": DEPTH}.items():
        np.save(f"{name}.npy", array)
    job = ["in.npy", "out.zarr", "--psf", "psf.npy", "--weight", "weight.npy", "--tile", "75,110", *flags(SOLVER)]
    first = restore_cli(*job)
    for topic in ("padding: areas of the constant value 0", "noise: correlated", "outliers: "):
        assert topic in first.err
    assert first.json["outliers"] == pytest.approx(HITS.sum(), rel=0.2)
    assert first.json["padding"] == pytest.approx(PADDING.sum(), rel=0.01)
    result, file = load_zarr("out.zarr"), Path("out.zarr/zarr.json")
    stored = json.loads(file.read_text())
    stored["attributes"]["pisdask"]["run"] |= {"status": "incomplete", "outliers": 0, "padding": 0}
    file.write_text(json.dumps(stored))
    Path("out.zarr/c/1/1").unlink()
    again = restore_cli(*job).json
    assert (again["tiles_computed"], again["tiles_skipped"]) == (1, 5)
    assert all(again[key] == pytest.approx(first.json[key]) for key in ("outliers", "padding", "flux_ratio", "fit"))
    np.testing.assert_array_equal(load_zarr("out.zarr"), result)
    cli("restore", *job, "--outliers", "keep").refused("--outliers")
    assert cli("report", "out.zarr").code == 0
    assert "Seams may show" not in Path("out.zarr.html").read_text()
