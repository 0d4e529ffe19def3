import html
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from exposures import QUICK, Spots, job_of, save_exposure, scan, sky_wcs
from fields import flags, gaussian, load_zarr, poisson, tree

import pisdask
from pisdask.formats.opening import open_image

SPOTS, REFERENCE = Spots.scattered((200, 200), 70, (3e3, 3e4)), sky_wcs((10, -30), shape=(200, 200))
SIGMAS = {"b": 1.2, "a": 1.9, "c": 1.5}
FILES = [f"{name}.fits" for name in SIGMAS]


@pytest.fixture
def combine(cli, scheduler):
    return lambda *arguments: cli("combine", *arguments, "--scheduler", scheduler, "--json")


@pytest.fixture
def night(tmp_path):
    for n, (name, sigma) in enumerate(SIGMAS.items()):
        world = sky_wcs((10 + n / 400, -30 + n / 700), 2 * n)
        save_exposure(tmp_path / f"{name}.fits", SPOTS, REFERENCE, world, sigma, 50 + 20 * n, seed=n)
        np.save(tmp_path / f"{name}.psf.npy", gaussian(sigma, sigma))
        np.save(tmp_path / f"{name}.mask.npy", np.indices((120, 120))[1] == 40 + 10 * n)
    return [*FILES, "deep.fits", "--psf", "{name}.psf.npy", "--mask", "*.mask.npy"]


def test_exposures_go_from_their_files_to_layers_a_catalogue_and_a_report(combine, cli, night):
    extras = ["--layers", "error,coverage", "--catalogue", "deep.ecsv", "--report", "deep.html", "--tile", 64]
    summary = (outcome := combine(*night, *extras)).json
    assert "warning" not in outcome.err
    assert [(row["input"], round(row["fwhm"] / 2.355, 1)) for row in summary["images"]] == list(
        zip(FILES, SIGMAS.values(), strict=True)
    )
    with fits.open("deep.fits") as hdus:
        image, coverage, world = hdus[0].data, hdus["COVERAGE"].data, WCS(hdus[0].header)
        top, left = (round(at) for at in summary["images"][0]["offset"])
        assert coverage[top + 60, left + 39 : left + 42] == pytest.approx([3, 2, 3], abs=0.1)
        assert np.isnan(image[coverage == 0]).mean() > 0.8
        assert np.isfinite(image[coverage > 0]).all()
        assert np.median(image[coverage > 0]) == pytest.approx(50, abs=1)
    table = Table.read("deep.ecsv")
    table = table[~table["blended"]]
    places = np.array(REFERENCE.world_to_pixel_values(table["ra"], table["dec"]))[::-1].T
    apart = np.linalg.norm(places[:, None] - SPOTS.places, axis=2)
    assert len(table) > 15
    assert np.median(apart.min(1)) < 0.05
    assert np.median(table["flux"] / SPOTS.fluxes[apart.argmin(1)]) == pytest.approx(1, abs=0.02)
    assert world.pixel_to_world(left, top).separation(WCS(fits.getheader("b.fits")).pixel_to_world(0, 0)).arcsec < 1e-3
    page = Path("deep.html").read_text()
    assert (page.count("<polygon"), 'class="wrong"' in page) == (3, False)
    assert cli("report", "deep.fits", "again.html").code == 0
    assert re.findall("<table.*?</table>", Path("again.html").read_text(), re.S) == re.findall(
        "<table.*?</table>", page, re.S
    )
    words = shlex.split(html.unescape(re.search("<pre>(.*)</pre>", page)[1]))[2:]
    assert combine(*(word.replace("deep.fits", "repeated.fits") for word in words)).code == 0
    np.testing.assert_allclose(fits.getdata("repeated.fits"), fits.getdata("deep.fits"), rtol=1e-4, atol=0.01)
    Path("moved").mkdir()
    for path in Path().glob("?.*"):
        path.rename("moved" / path)
    cli("report", "deep.fits").refused("b.fits", "--input")
    assert cli("report", "deep.fits", "--input", "moved/?.fits").code == 0


def test_tiles_leave_no_seams_and_files_give_what_python_does(combine, night):
    assert combine(*night, "--tile", 48, *flags(QUICK)).json["tiles_total"] > 8
    whole = pisdask.combine(FILES, "{name}.psf.npy", mask="*.mask.npy", **QUICK)
    np.testing.assert_allclose(fits.getdata("deep.fits"), whole, atol=1e-3 * np.nanmax(whole))


def test_a_run_carries_on_without_aligning_again_and_knows_its_inputs(combine, night, monkeypatch):
    arguments = [word.replace("deep.fits", "deep.zarr") for word in (*night, "--tile", "48", *flags(QUICK))]
    first, whole = combine(*arguments).json, load_zarr("deep.zarr")
    shutil.rmtree("deep.zarr/c/1")
    with monkeypatch.context() as patch:
        patch.delattr("pisdask.inputs.several.combination.align")
        second = combine(*arguments).json
    assert 0 < second["tiles_computed"] < second["tiles_skipped"]
    assert second["images"] == first["images"]
    np.testing.assert_array_equal(load_zarr("deep.zarr"), whole)
    before = tree(Path())
    combine(*arguments, "--keep-positions").refused("--keep-positions", "--overwrite")
    combine(*arguments[1:], "--mask-bits", "1").refused("--mask has 3 values")
    combine(*arguments, "--points", "9").refused("--points", "--overwrite")
    assert tree(Path()) == before
    with fits.open("c.fits", "update") as hdus:
        hdus[0].data[5, 5] += 1
    combine(*arguments).refused("the input's pixels")
    assert combine(*arguments, "--overwrite").json["tiles_skipped"] == 0


def test_a_region_is_that_part_of_the_whole(combine, night):
    assert combine(*night, *flags(QUICK)).code == 0
    whole = fits.getdata("deep.fits")
    assert combine(*night, *flags(QUICK), "--region", "30:90,20:70", "--overwrite").code == 0
    np.testing.assert_allclose(fits.getdata("deep.fits"), whole[30:90, 20:70], atol=1e-3 * np.nanmax(whole))


def test_refusals_and_a_dry_run_write_nothing(combine, cli, night):
    before = tree(Path())
    combine(*FILES, "--psf", "auto").refused("c.fits")  # the output was forgotten
    combine(*FILES, "a.fits", "--psf", "auto", "--overwrite").refused("a.fits", "input")
    combine("a.fits", "?.fits", "out.fits", "--psf", "auto").refused("twice")
    combine(*FILES, "out.fits", "--psf", "a.psf.npy", "--psf", "b.psf.npy").refused("2 values for 3 images")
    combine(*FILES, "out.fits", "--psf", "{name}.npy").refused("b.npy")
    cli("restore", "a.fits", "out.fits", "--psf", "auto", "--layers", "coverage").refused("pisdask combine")
    assert len(combine(*night, "--dry-run", *flags(QUICK)).json["images"]) == 3
    assert tree(Path()) == before


def test_a_pipeline_file_combines_the_positions_of_one_file_with_their_channels_and_times(cli, scheduler, tmp_path):
    fields, stated, true, _ = scan(1, 2)
    (tmp_path / "in").mkdir()
    with tifffile.TiffWriter(tmp_path / "in/scan.ome.tif") as file:
        for field, (y, x) in zip(fields, stated.tolist(), strict=True):
            planes = {"PositionY": [y + 5.0] * 4, "PositionX": [x + 7.0] * 4}
            meta = {"axes": "TCYX", "PhysicalSizeX": 1.0, "PhysicalSizeY": 1.0, "Plane": planes}
            file.write(field * np.float32([[1, 3], [2, 6]])[..., None, None], metadata=meta, photometric="minisblack")
    keys = 'combine = true\ninput = "scan.ome.tif"\noutput = "out.ome.zarr"\npsf = "gaussian:sigma=1.5"\n'
    keys += "".join(f"{name} = {value}\n" for name, value in QUICK.items()) + '[combining]\nshading = "none"\n'
    (tmp_path / "in/scan.toml").write_text(keys)
    summary = cli("run", "in/scan.toml", "--scheduler", scheduler, "--json").json
    np.testing.assert_allclose([row["offset"] for row in summary["images"]], true, atol=0.15)
    result = zarr.open_array("in/out.ome.zarr/0")[..., 8:-8, 8:-8]
    np.testing.assert_allclose(result.mean((2, 3)) / result[0, 0].mean(), [[1, 3], [2, 6]], rtol=0.02)
    assert open_image("in/out.ome.zarr").meta.position_um() == pytest.approx({"y": 5, "x": 7})
    (tmp_path / "in/scan.toml").write_text(keys.replace("combine = true", ""))
    cli("run", "in/scan.toml").refused("shading", "combine = true")


def test_psfs_go_to_images_and_channels():
    images = [poisson(np.full((2, 40, 40), 9), n) for n in range(3)]

    def widths(images, psfs):
        job = job_of(images, psfs, axes="cyx")
        return np.round(np.array([row["fwhm"] for row in job.origins.rows]) / 2.355, 1).tolist()

    specs = [f"gaussian:sigma={sigma}" for sigma in (1, 1.2, 1.4, 1.6, 1.8, 2)]
    assert widths(images, specs[:2]) == [[1, 1.2]] * 3
    assert widths(images, specs[:3]) == [[1, 1], [1.2, 1.2], [1.4, 1.4]]
    assert (
        widths(images, specs) == widths(images, [specs[:2], specs[2:4], specs[4:]]) == [[1, 1.2], [1.4, 1.6], [1.8, 2]]
    )
    with pytest.raises(pisdask.InputError, match="could be for the 2 images or for their 2 channels"):
        widths(images[:2], specs[:2])


def test_a_damaged_alignment_is_refused(combine, night):
    arguments = [word.replace("deep.fits", "deep.zarr") for word in (*night, *flags(QUICK))]
    assert combine(*arguments).code == 0
    array = zarr.open_array("deep.zarr", mode="r+")
    note = array.attrs["pisdask"]
    del note["run"]["alignment"]["shifts"][1]
    array.attrs["pisdask"] = note
    combine(*arguments).refused("damaged")


@pytest.mark.slow
def test_each_exposures_psf_is_measured_on_its_stars(scheduler, night, tmp_path):
    summary = pisdask.combine_files(
        [tmp_path / name for name in FILES], tmp_path / "x.fits", "auto", scheduler=scheduler
    )
    np.testing.assert_allclose([row["fwhm"] / 2.355 for row in summary.images], list(SIGMAS.values()), rtol=0.05)


@pytest.mark.slow
def test_real_fields_and_exposures_go_to_a_report(combine, samples):
    summary = combine(samples / "vendor/two_fields.czi", "czi.tif", "--psf", "spinning-disk", "--report", "a.html").json
    assert np.abs(summary["images"][1]["shift"]) == pytest.approx([1.6, 6.7], abs=0.3)  # as phase correlation has it
    decam = samples / "astro/decam_exposures"
    maps = ["--psf", decam / "*_g_*psfex.fits", "--weight", decam / "*oow_g*", "--mask", decam / "*ood_g*"]
    summary = combine(decam / "*ooi_g*.N1?.fits", "g.fits", *maps, "--report", "b.html").json
    assert (summary["warnings"], np.abs([row["shift"] for row in summary["images"]]).max() < 0.3) == ([], True)
    combine(decam / "*ooi*.N1?.fits", "all.fits", "--psf", "auto").refused("bands")
