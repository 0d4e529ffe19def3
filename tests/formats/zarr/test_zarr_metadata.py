"""What a Zarr store says of its arrays: copies of their metadata, and how their values are packed."""

import functools
import http.server
import threading

import numpy as np
import pytest
import xarray
import zarr
from fields import FIXED, flags, load_zarr, poisson, star

import pisdask
from pisdask.formats.opening import open_image

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
FIELD = poisson(star(1e4, 10)) / 4 + 100
FIELD[3, 4] = np.nan


def appended(path, version, inner):
    group = zarr.create_group(path, zarr_format=version)
    group.create_array(inner, data=np.ones((2, 8, 9), "u1"))
    for part in {"", inner.rpartition("/")[0]}:
        zarr.consolidate_metadata(path, part)
    zarr.open_array(path / inner, mode="r+").append(np.full((3, 8, 9), 2, "u1"))


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("inner", ["flux", "night/one/flux"])
def test_stale_consolidated_metadata_are_not_believed(cli, tmp_path, version, inner):
    appended(tmp_path / "in.zarr", version, inner)
    assert cli("convert", "in.zarr", "out.npy").code == 0
    assert np.load(tmp_path / "out.npy")[:, 0, 0].tolist() == [1, 1, 2, 2, 2]
    zarr.create_array(tmp_path / "in.zarr" / f"{inner}2", shape=(4, 4), dtype="u1", zarr_format=version)
    cli("info", "in.zarr").refused("2 images", "flux2")


class Unlisted(http.server.SimpleHTTPRequestHandler):
    def list_directory(self, path):
        self.send_error(404)

    def log_message(self, *arguments):
        pass


@pytest.mark.parametrize("version", [2, 3])
def test_a_web_server_that_lists_nothing_still_serves_a_group(tmp_path, version):
    appended(tmp_path / "in.zarr", version, "night/flux")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Unlisted, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            assert open_image(f"http://127.0.0.1:{server.server_port}/in.zarr").read().sum() == 8 * 72
        finally:
            server.shutdown()


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "i2", "scale_factor": 0.25, "add_offset": 100, "_FillValue": -999},
        {"dtype": "u2", "scale_factor": 0.25, "_FillValue": 0},
        {"dtype": "i4", "_FillValue": -1},
        {"dtype": "f4", "_FillValue": -9999.9},
        {"dtype": "i2", "missing_value": -5},
        {"dtype": "i1", "_Unsigned": "true", "scale_factor": 2.0, "_FillValue": -1},
        {},
    ],
    ids=lambda encoding: " ".join(map(str, encoding)),
)
def test_packed_values_are_read_as_xarray_reads_them(cli, tmp_path, version, encoding):
    data = xarray.Dataset({"flux": (("y", "x"), FIELD, {"note": "kept"})}, {"x": 0.5 * np.arange(64)})
    data.flux.encoding, data.x.encoding = encoding, {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}
    data.to_zarr(tmp_path / "in.zarr", zarr_format=version)
    expected = xarray.open_zarr(tmp_path / "in.zarr").flux.values
    assert np.isnan(expected).sum() == 1
    assert cli("convert", "in.zarr", "out.zarr").code == 0
    np.testing.assert_array_equal(load_zarr(tmp_path / "out.zarr"), expected)
    assert set(zarr.open_array(tmp_path / "out.zarr").attrs) == {"note", "pisdask"}
    assert open_image(tmp_path / "out.zarr").meta.spacing["x"].value == 0.5


def test_a_packed_image_is_restored_in_its_true_units(restore_cli, tmp_path):
    encoding = {"flux": {"dtype": "i2", "scale_factor": 0.25, "add_offset": 100, "_FillValue": -999}}
    xarray.Dataset({"flux": (("y", "x"), FIELD)}).to_zarr(tmp_path / "in.zarr", encoding=encoding)
    assert restore_cli("in.zarr", "out.zarr", "--psf", "gaussian:sigma=2", *flags(FIXED)).code == 0
    expected = pisdask.restore(FIELD, "gaussian:sigma=2", **FIXED)
    np.testing.assert_array_equal(open_image(tmp_path / "out.zarr").read(), expected)


def test_zarrs_default_fill_does_not_hide_dark_pixels(cli, tmp_path):
    counts = poisson(np.full((20, 20), 0.5)).astype("u1")
    zarr.create_array(tmp_path / "in.zarr", data=counts, zarr_format=2, attributes={"_ARRAY_DIMENSIONS": ["y", "x"]})
    assert "--nodata 0" in cli("convert", "in.zarr", "out.npy").err
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), counts, strict=True)


@pytest.mark.parametrize("attributes", [{"scale_factor": 0}, {"add_offset": "some"}, {"scale_factor": [1, 2]}])
def test_packing_that_makes_no_sense_is_refused(cli, tmp_path, attributes):
    zarr.create_array(tmp_path / "in.zarr", data=np.ones((4, 4), "i2"), attributes=attributes)
    cli("info", "in.zarr").refused(*attributes)
