import numpy as np
import pytest
import xarray as xr
from fields import gaussian
from skies import DATA, ERROR, MASK, MEASURING, PSF, SOLVER, SPOILT, STARS, brightest, field, same

import pisdask
from pisdask import InputError, PisdaskWarning
from pisdask.formats.opening import as_image


def labelled(data=DATA, corner=(0, 0), step=0.1, unit="um", dims=("y", "x")):
    """Its y falls."""
    y, x = (step * (at + np.arange(n)) for at, n in zip(corner, data.shape, strict=True))
    coords = {dim: (dim, line, {"units": unit}) for dim, line in zip(dims, (40 - y, 7 + x), strict=True)}
    return xr.DataArray(data, coords, dims, "cells", {"units": "counts", "stain": "DAPI"})


@pytest.mark.slow
def test_it_gives_what_its_zarr_store_gives(tmp_path, scheduler):
    given = xr.concat([labelled(), labelled(field(1))], xr.Variable("band", ["g", "r"])).transpose("x", "band", "y")
    given.to_dataset().drop_vars("band").to_zarr(tmp_path / "in.zarr", consolidated=False)
    psf, options = "gaussian:sigma=0.15x0.13um", SOLVER | {"resolution": "250nm", "threads": None}
    pisdask.restore_file(tmp_path / "in.zarr", tmp_path / "out.npy", psf, scheduler=scheduler, **options)
    for own in (given, given.chunk(x=30)):
        found = pisdask.restore(own, psf, **options)
        assert type(found) is np.ndarray
        np.testing.assert_array_equal(found, np.load(tmp_path / "out.npy"))
    same(found[:, 0].T, pisdask.restore(DATA, "gaussian:sigma=1.5x1.3", resolution=2.5, **SOLVER), 2e-3)


@pytest.mark.parametrize("dims", [None, ("plane", "y", "x"), ("a", "b", 3)])
def test_unknown_dimensions_are_read_by_their_place(dims):
    stack = np.stack([field(seed) for seed in range(2)])
    options = SOLVER | {"background": [50, 51]}  # for a short axis that is taken for channels
    found = pisdask.restore(xr.DataArray(stack, dims=dims), PSF, **options)
    np.testing.assert_array_equal(found, pisdask.restore(stack, PSF, **options))


def test_a_call_that_the_names_rule_out_works_as_before_they_were_read():
    given = xr.DataArray(np.stack([DATA, field(1)]), dims=("time", "y", "x"))
    expected = pisdask.restore(given.values, PSF, background=[50, 51], **SOLVER)
    with pytest.warns(PisdaskWarning, match="names of the image's axes are ignored.*2 values"):
        np.testing.assert_array_equal(pisdask.restore(given, PSF, background=[50, 51], **SOLVER), expected)
    with pytest.raises(InputError, match="1 here"):
        pisdask.restore(given, PSF, background=[50, 51, 52])


def test_axes_win_over_dimensions_and_maps_follow():
    given, error = (xr.DataArray(own, dims=("x", "y")) for own in (DATA, ERROR))
    found = pisdask.restore(given, PSF, axes="yx", error=error.T, **SOLVER)
    np.testing.assert_array_equal(found, pisdask.restore(DATA, PSF, error=ERROR, **SOLVER))


def test_maps_are_matched_by_name_only_where_the_image_has_names():
    data, error = DATA[:, :56], ERROR[:, :56]
    expected = pisdask.restore(data, PSF, error=error, **SOLVER)
    for image, given in (
        (xr.DataArray(data, dims=("a", "b")), xr.DataArray(error.T, dims=("b", "a"))),
        (labelled(data), labelled(1e3 * error).T.assign_attrs(units="0.001 ct")),
        (data, xr.DataArray(error, dims=("x", "y"))),
    ):
        same(pisdask.restore(image, PSF, error=given, **SOLVER), expected)


def test_a_psf_brings_its_axes_and_its_pixel_size():
    fine = gaussian(3, 2.6)
    with pytest.warns(PisdaskWarning, match="resampled"):
        expected = pisdask.restore(DATA, fine, psf_oversampling=2, **SOLVER)
    with pytest.warns(PisdaskWarning, match="0.1 µm and the PSF's 50 nm"):
        same(pisdask.restore(labelled(), labelled(fine, step=50, unit="nm").T, **SOLVER), expected)


def test_a_bare_psf_that_is_transposed_for_it_is_named():
    with pytest.warns(PisdaskWarning, match="transposed"):
        found = pisdask.restore(labelled().T, PSF, **SOLVER)
    np.testing.assert_array_equal(found, pisdask.restore(DATA.T, PSF, axes="xy", **SOLVER))
    assert pisdask.restore(labelled().T, gaussian(1.4, 1.4), **SOLVER).shape == DATA.T.shape


def test_measure_gives_back_its_labels():
    given = labelled(SPOILT).expand_dims(channel=["DAPI"]).assign_coords(well="A1", wet=(("y", "x"), MASK))
    given.encoding["dtype"], before = "uint8", given.copy(deep=True)
    found = pisdask.measure(given, PSF, region="4:50,6:58", mask=given.wet, **MEASURING)
    expected = pisdask.measure(SPOILT, PSF, region="4:50,6:58", mask=MASK, **MEASURING)
    xr.testing.assert_identical(found.image, given[:, 4:50, 6:58].copy(data=expected.image[None]))
    xr.testing.assert_equal(found.error, found.image.copy(data=expected.error[None]))
    xr.testing.assert_identical(given, before)
    assert (found.error.name, found.error.units, found.image.encoding) == ("cells_error", "counts", {})
    assert found.residual.attrs == {"stain": "DAPI"}
    stars = brightest(found.sources)
    np.testing.assert_allclose([stars["y_um"], stars["x_um"]], [given.y[STARS[:, 0]], given.x[STARS[:, 1]]], atol=0.01)
    assert (stars["flux"].unit, stars["channel"][0]) == ("ct", "DAPI")


def test_sources_get_coordinates_that_are_no_lengths():
    given = labelled(step=1e-4, unit="deg", dims=("dec", "ra"))
    stars = brightest(pisdask.measure(given, PSF, region="4:50,6:58", **MEASURING).sources)
    np.testing.assert_allclose([stars["dec"], stars["ra"]], [given.dec[STARS[:, 0]], given.ra[STARS[:, 1]]], 0, 1e-5)
    assert stars["ra"].unit == "deg"


def test_combine_places_them_by_their_coordinates():
    images = [labelled(), labelled(field(1, corner=(-5, 9)), (-5, 9))]
    found = pisdask.combine(images, PSF, keep_positions=True, **SOLVER)
    expected = pisdask.combine([own.values for own in images], PSF, [(0, 0), (-5, 9)], keep_positions=True, **SOLVER)
    xr.testing.assert_allclose(found, labelled(expected, (-5, 0)), atol=0.1)
    assert (found.attrs, found.x.attrs) == (images[0].attrs, {"units": "um"})


def test_packed_values_are_read_as_xarray_decodes_them():
    attrs = {"scale_factor": np.float32(0.5), "add_offset": 3, "_FillValue": np.int16(-1)}
    given = xr.DataArray(np.where(MASK, -1, DATA).astype(np.int16), name="a", attrs=attrs)
    np.testing.assert_array_equal(as_image(given, "it").read(), xr.decode_cf(given.to_dataset()).a)


def test_only_even_coordinates_give_a_pixel_size():
    given = labelled(corner=(0, 50_000))
    assert as_image(given.assign_coords(x=given.x.astype("f4")), "it").meta.step("x").value == pytest.approx(0.1, 1e-3)
    with pytest.raises(InputError, match="no pixel size along x"):
        pisdask.restore(given.assign_coords(x=given.x**9), PSF, resolution="0.3um")


def test_a_dataset_is_refused():
    with pytest.raises(InputError, match="not an array"):
        pisdask.restore(labelled().to_dataset(), PSF)
