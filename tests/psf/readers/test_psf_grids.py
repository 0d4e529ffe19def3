"""Reading, placing and saving a PSF that varies."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData
from fields import gaussian, seeing
from photutils.psf import GriddedPSFModel
from scipy import signal

import pisdask
from pisdask import InputError, PisdaskWarning, PsfGrid
from pisdask.formats import saving
from pisdask.images.image import from_array
from pisdask.inputs.job import assemble
from pisdask.psf import geometry
from pisdask.psf.varying import grid_file
from pisdask.settings.schema import validated
from pisdask.storage.places import locate

Y, X = [0, 100, 299], [20, 180]
KERNELS = np.array([[seeing(3 + i, 1 + j / 2) for j in range(2)] for i in range(3)])
GRID = PsfGrid(KERNELS, y=Y, x=X)


def psfs_for(psf, shape=(300, 200), axes=None, **options):
    image = from_array(np.broadcast_to(np.float32(1), shape)).labelled(axes)
    return assemble(image, str(psf) if hasattr(psf, "exists") else psf, validated(options)).psfs


def assert_alike(kernel, expected, within=1e-4):
    ours, theirs = geometry.stacked([kernel, expected / expected.sum()])
    assert np.abs(ours - theirs).max() < within * theirs.max()


def test_it_is_interpolated_between_nodes_and_held_beyond():
    field = psfs_for(PsfGrid(7 * KERNELS[::-1], y=Y[::-1], x=X))[0].field
    assert_alike(field.at([25, 100]), np.tensordot(np.outer([3, 1, 0], [1, 1]), KERNELS))
    assert_alike(field.at([400, 3]), KERNELS[2, 0])


def test_equal_kernels_are_one_psf():
    psf = psfs_for(PsfGrid([KERNELS[0, 1]] * 2, x=X))[0]
    assert psf.field is None
    np.testing.assert_allclose(psf.kernel, psfs_for(KERNELS[0, 1])[0].kernel)


def test_a_cutout_says_where_it_lies():
    assert_alike(psfs_for(GRID, (20, 30), psf_origin="95,170")[0].field.at([5, 10]), KERNELS[1, 1])
    with pytest.warns(PisdaskWarning, match="no node within the image.*--psf-origin"):
        psfs_for(PsfGrid(KERNELS, y=np.add(Y, 5000), x=X))
    with pytest.warns(PisdaskWarning, match="--psf-origin has no effect"):
        psfs_for(KERNELS[0, 0], psf_origin=(3, 4))


def test_it_follows_the_images_order_of_axes():
    assert_alike(psfs_for(GRID, (200, 300), "xy")[0].field.at([180, 100]), KERNELS[1, 1].T)


def test_noise_is_cleaned_without_losing_the_variation():
    noisy = np.array([gaussian(s, s, size=31) for s in (1.2, 2.4)]) + np.random.default_rng(0).normal(
        0, 2e-5, (2, 31, 31)
    )
    with pytest.warns(PisdaskWarning, match="removed negative values") as said:
        field = psfs_for(PsfGrid(noisy, x=X))[0].field
    assert len(said) == 1 and field.kernels.min() >= 0
    for x, sigma in zip(X, (1.2, 2.4), strict=True):
        assert_alike(field.at([0, x]), gaussian(sigma, sigma), 0.02)


@pytest.mark.parametrize(
    ("kernels", "nodes", "words"),
    [
        (KERNELS, {}, "positions of its nodes"),
        (KERNELS, {"y": X, "x": Y}, "2 x 3 nodes along y, x, and its kernels are 3 x 2 x 25 x 25"),
        (KERNELS[0, 0], {"x": range(25)}, "2 or 3 axes"),
        (KERNELS[0], {"x": [4, 4]}, "twice"),
        (KERNELS[0], {"x": [4, np.nan]}, "finite pixel positions"),
        (KERNELS[0], {"x": 2}, "a list"),
        ([np.ones((3, 3)), np.ones((5, 5))], {"x": X}, "one shape"),
        (KERNELS[0] * [[[1]], [[np.nan]]], {"x": X}, r"at \(0, 180\) holds 625 NaN"),
        (KERNELS[0] * [[[0]], [[1]]], {"x": X}, "no positive value"),
        (KERNELS[0], {"z": X}, "no z axis"),
    ],
)
def test_a_bad_grid_is_refused(kernels, nodes, words):
    with pytest.raises(InputError, match=words):
        psfs_for(PsfGrid(kernels, **nodes))


@pytest.mark.parametrize("name", ["grid.fits", "grid.tif", "grid.zarr", "grid.ome.zarr", "grid.npy"])
@pytest.mark.parametrize("grid", [GRID, PsfGrid(np.ones((2, 3, 3, 5, 1)).cumsum(0), z=[1, 4.5], x=[0, 7, 9])])
def test_a_saved_grid_comes_back(tmp_path, name, grid):
    grid.save(tmp_path / name)
    again = PsfGrid.load(tmp_path / name)
    np.testing.assert_allclose(again.kernels, grid.kernels, rtol=1e-6)
    assert all(np.array_equal(getattr(again, axis), getattr(grid, axis)) for axis in "zyx")
    with pytest.raises(InputError, match="already exists"):
        grid.save(tmp_path / name)


def test_a_newer_or_cut_file_is_refused(cli, tmp_path):
    GRID.save("grid.npy")
    assert cli("convert", "grid.npy", "cut.npy", "--region", "t=0:4").code == 0
    cli("psf", "cut.npy", "out.npy").refused("does not hold the 6 PSFs")
    (tmp_path / "new.npy").write_bytes((tmp_path / "grid.npy").read_bytes().replace(b'"version": 1', b'"version": 2'))
    cli("psf", "new.npy", "out.npy").refused("version 2", "upgrade")


def detector_grid(path, kernels, places, **cards):
    header = fits.Header({"NUM_PSFS": len(places)} | {f"DET_YX{n}": place for n, place in enumerate(places)} | cards)
    fits.writeto(path, np.array(kernels), header)
    return path


def test_an_oversampled_detector_grid_in_any_order(tmp_path):
    """Its values are those of whole pixels, at four times as many offsets, and its centre lies between them."""
    fine, cells = (np.arange(72) - 35.5) / 4, [(1, 0), (0, 0), (1, 1), (0, 1)]
    kernels = [np.exp(-((fine[:, None] / (1 + i)) ** 2 + (fine / (1.5 + j / 2)) ** 2) / 2) for i, j in cells]
    places = [f"(np.float64({250.0 * i}), np.float64({150.0 * j}))" for i, j in cells]
    field = psfs_for(detector_grid(tmp_path / "grid.fits", kernels, places, OVERSAMP=4, DET_SAMP=4))[0].field
    for i, j in cells:
        assert_alike(field.at([250 * i, 150 * j]), gaussian(1 + i, 1.5 + j / 2, size=19), 1e-3)


def test_scattered_positions_are_refused(tmp_path):
    with pytest.raises(InputError, match="2 rows and 2 columns"):
        psfs_for(detector_grid(tmp_path / "grid.fits", KERNELS[:, 0], ["(0, 0)", "(0, 9)", "(9, 0)"]))


def psfex_truth(y, x, step=1.0):
    """Quadratic in the position, which counts from 1 here."""
    a, b = np.ogrid[-12:12.01:step, -12:12.01:step]
    blobs = [np.exp(-((a - i) ** 2 + (b - j) ** 2) / 6) for i, j in ((0, 0), (0, 2), (0, -2), (2, 0), (2, 2), (-2, 0))]
    u, v = (x - 21) / 40, (y - 31) / 60
    images = np.array([blobs[0] + 0.1 * sum(blobs[1:]), *(0.15 * blob for blob in blobs[1:])])
    return images, np.tensordot([1, u, u * u, v, u * v, v * v], images, 1)


PSFEX = {"POLNAXIS": 2, "POLNGRP": 1, "POLDEG1": 2, "POLGRP1": 1, "POLGRP2": 1, "PSFAXIS3": 6}
PSFEX |= {"POLNAME1": "XWIN_IMAGE", "POLZERO1": 21.0, "POLSCAL1": 40.0}
PSFEX |= {"POLNAME2": "YWIN_IMAGE", "POLZERO2": 31.0, "POLSCAL2": 60.0}


def psfex_table(step=1.0, **changes):
    images = psfex_truth(0, 0, step)[0].astype(np.float32)
    table = fits.BinTableHDU(np.array([(images,)], [("PSF_MASK", "f4", images.shape)]), name="PSF_DATA")
    cards = PSFEX | {"PSF_SAMP": step, "PSFAXIS1": images.shape[2], "PSFAXIS2": images.shape[1]} | changes
    table.header.update({keyword: value for keyword, value in cards.items() if value is not None})
    return table


@pytest.mark.parametrize("step", [1.0, 0.4])
def test_a_psfex_model_is_its_polynomial(tmp_path, step):
    fits.HDUList([fits.PrimaryHDU(), psfex_table(step)]).writeto(tmp_path / "model.psf")
    field = psfs_for(tmp_path / "model.psf", (60, 40))[0].field
    for y, x in ((0, 0), (17, 38), (55, 9)):  # a position that is off by one pixel would miss by 0.3% of the peak
        assert_alike(field.at([y, x]), psfex_truth(y + 1, x + 1)[1], 6e-4)


def test_psfex_models_of_several_detectors_are_chosen_by_name(tmp_path):
    rows = [PSFEX | {"PSF_SAMP": 1.0, "PSFAXIS1": 25, "PSFAXIS2": 25, "CCDNAME": name} for name in ("N1", "N2")]
    rows[0]["POLZERO1"] = 500.0
    columns = {key.lower(): [row[key] for row in rows] for key in rows[0]} | {"psf_mask": [psfex_truth(0, 0)[0]] * 2}
    kinds = [(key, np.array(values).dtype, np.shape(values)[1:]) for key, values in columns.items()]
    fits.writeto(tmp_path / "all.fits", np.array(list(zip(*columns.values(), strict=True)), kinds))
    with pytest.raises(InputError, match=r"models for N1, N2; .*all.fits\[N1\]"):
        psfs_for(tmp_path / "all.fits")
    assert_alike(psfs_for(f"{tmp_path}/all.fits[n2]", (60, 40))[0].field.at([9, 30]), psfex_truth(10, 31)[1], 6e-4)


@pytest.mark.parametrize(("change", "words"), [({"POLSCAL1": None}, "no POLSCAL1"), ({"POLDEG1": 3}, "the 10 images")])
def test_a_broken_psfex_model_is_refused(tmp_path, change, words):
    fits.HDUList([fits.PrimaryHDU(), psfex_table(**change)]).writeto(tmp_path / "model.psf")
    with pytest.raises(InputError, match=words):
        psfs_for(tmp_path / "model.psf")


# The middle row, from 2 px left to 2 px right, of what GalSim's DES_PSFEx draws with method="no_pixel".
GALSIM = {
    (100, 100): [0.02405, 0.03687, 0.04368, 0.0382, 0.02381],
    (3900, 200): [0.0229, 0.03701, 0.04306, 0.03493, 0.02125],
    (300, 1900): [0.02292, 0.0381, 0.04701, 0.03985, 0.023],
}


@pytest.mark.parametrize("place", GALSIM)
def test_a_real_psfex_model_matches_galsim(samples, place):
    kernel = psfs_for(samples / "astro/des_psfex.psf", (8, 8), psf_origin=place)[0].field.at([0, 0])
    np.testing.assert_allclose(kernel[12, 10:15], GALSIM[place], rtol=0.01)


def test_the_command_shows_the_field_and_writes_it_or_one_place(cli, tmp_path):
    GRID.save("grid.fits")
    shown = cli("psf", "grid.fits", "copy.tif", "--picture", "grid.png")
    row = next(line for line in shown.err.splitlines() if "y=299" in line)
    assert float(row.split()[2]) == pytest.approx(5, abs=0.03)
    assert (tmp_path / "grid.png").read_bytes().startswith(b"\x89PNG")
    assert cli("psf", "copy.tif", "one.npy", "--at", "100,180").code == 0
    assert_alike(np.load("one.npy"), KERNELS[1, 1])
    cli("psf", "grid.fits", "out.npy", "--at", "7").refused("--at", "y,x")
    cli("psf", "grid.fits", "out.npy", "--picture", "grid.jpg").refused(".png")
    assert not (tmp_path / "out.npy").exists()


def test_each_channel_keeps_its_own_grid_in_one_file(cli):
    PsfGrid(KERNELS[0], x=X).save("wide.fits")
    fields = [psfs_for(psf)[0].field for psf in (GRID, "wide.fits")]
    saving.save_image(grid_file.as_image(fields), locate("both.fits"))
    assert cli("psf", "both.fits", "copy.fits").code == 0
    psfs = psfs_for("copy.fits", (2, 300, 200))
    assert [psfs[channel].field.counts for channel in (0, 1)] == [(3, 2), (1, 2)]
    assert_alike(psfs[1].field.at([250, 180]), KERNELS[0, 1])


LENS = "widefield:na=1.2,ni=1.515,wavelength=520,pixel=0.5,0.2,0.2um,ns=1.33"


def test_a_microscope_model_follows_the_depth():
    field = psfs_for(LENS + ",depth=2", (21, 8, 8))[0].field
    assert_alike(field.at([0, 0, 0])[::-1], psfs_for(LENS + ",depth=2,last_depth=2", (21, 8, 8))[0].kernel)
    # By Snell's law 10 µm of travel in oil move the focus by 8.8 µm for the inner rays, and 6.2 for the outer ones.
    others = [psfs_for(f"{LENS},depth={2 + at},last_depth={2 + at}", (21, 8, 8))[0].kernel for at in (6.2, 7.5, 8.8)]
    last, *others = geometry.stacked([field.stack[-1][::-1], *others])
    assert np.argmin([np.abs(last - other).sum() for other in others]) == 1
    # The outer rays need more travel than the inner ones, so the side lobes on the axis lie away from the coverslip.
    line = geometry.through_peak(field.stack[-1])[0]
    lobe, peak = sorted(signal.find_peaks(line)[0], key=line.__getitem__)[-2:]
    assert lobe > peak
    rising = psfs_for(LENS + ",depth=9,last_depth=2", (21, 8, 8))[0].field
    assert_alike(rising.at([20, 0, 0]), field.at([0, 0, 0])[::-1])


def test_a_method_that_cannot_take_it_says_so():
    with pytest.raises(InputError, match="pidsplit can take only one PSF; use pis or rl"):
        pisdask.restore(np.ones((300, 200)), GRID, method="pidsplit")
    with pytest.warns(PisdaskWarning, match="pidsplit can take only one PSF, so it gets the mean"):
        assert psfs_for(LENS, (5, 8, 8), method="pidsplit")[0].field is None


@pytest.mark.parametrize(
    ("version", "is_sorted"),
    [
        ("1.0.0", False),
        ("1.2.1", False),
        ("1.2.2.dev9+g1f", False),
        ("1.2.2.dev60", True),
        ("1.3.0", True),
        ("2.0.0", True),
    ],
)
def test_later_releases_of_stpsf_sort_the_planes_and_not_the_cards(tmp_path, version, is_sorted):
    """They save the data of photutils' model."""
    places = [(x, y) for x in (0, 150) for y in (0, 250)]
    kernels = np.array([gaussian(1 + y / 250, 1.5 + x / 300, size=19) for x, y in places])
    model = GriddedPSFModel(NDData(kernels, meta={"grid_xypos": places, "oversampling": 1}))
    cards = [f"({y}.0, {x}.0)" for x, y in places]
    path = detector_grid(tmp_path / "grid.fits", model.data if is_sorted else kernels, cards, VERSION=version)
    field = psfs_for(path)[0].field
    for (x, y), kernel in zip(places, kernels, strict=True):
        assert_alike(field.at([y, x]), kernel, 1e-3)
    fits.setval(path, "VERSION", value="unknown")
    with pytest.warns(pisdask.PisdaskWarning, match="VERSION = 'unknown'"):
        psfs_for(path)
