"""Public files that other software wrote. They are skipped where the sample folder is absent."""

import warnings

import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from fields import FIXED, load_zarr

from pisdask.psf import geometry

ENDINGS = (".fits", ".fits.gz", ".fz", ".tif", ".tiff", ".zip")


def independent_read(path):
    if path.name.startswith("multifile-Z"):  # a plane each
        return [tifffile.imread(plane, key=0) for plane in sorted(path.parent.glob("*.tiff"))]
    if ".tif" in path.name:
        return tifffile.imread(path)
    if path.suffix == ".zip":
        with zarr.storage.ZipStore(path, mode="r") as store:
            arrays = [
                node for _, node in zarr.open_group(store, mode="r").members(None) if isinstance(node, zarr.Array)
            ]
            return max((array for array in arrays if "labels" not in array.path), key=lambda array: array.size)[...]
    with warnings.catch_warnings(action="ignore"):
        return fits.getdata(path)


@pytest.mark.slow
def test_every_sample_converts_to_the_same_values_or_says_why_not(cli, samples, tmp_path):
    paths = [path for path in sorted(samples.rglob("*")) if path.name.endswith(ENDINGS)]
    converted = 0
    for number, path in enumerate(paths):
        outcome = cli("convert", path, f"{number}.zarr")
        if outcome.code:
            outcome.refused()
            assert any(cause in outcome.err for cause in ("no image", "--hdu", "--series")), outcome.err
            continue
        converted += 1
        ours = tmp_path / f"{number}.zarr"
        np.testing.assert_array_equal(
            load_zarr(ours / "0" if path.suffix == ".zip" else ours), independent_read(path), path.name
        )
        assert (
            cli(
                "restore",
                path,
                "out.zarr",
                "--psf",
                "delta",
                "--dry-run",
                *(f"--{k.replace('_', '-')}={v}" for k, v in FIXED.items()),
            ).code
            == 0
        )
    assert converted >= 0.8 * len(paths) > 0  # the others hold several images, or none


def test_real_beads_give_the_published_psf(cli, samples, tmp_path):
    assert cli("psf", "extract", samples / "micro/confocal_beads_data.tif", "psf.npy").code == 0
    ours, theirs = np.load(tmp_path / "psf.npy"), tifffile.imread(samples / "micro/confocal_psf.tif")
    np.testing.assert_allclose(geometry.fwhm(ours), geometry.fwhm(theirs), rtol=0.1)
