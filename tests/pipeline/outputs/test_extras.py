"""The layers and the catalogue of a file run: where they go, and how they are gained, resumed and mended."""

import csv
import gc
import multiprocessing
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.table import Table
from astropy.wcs import WCS
from fields import FIXED, P, flags, lattice, nearest, poisson, save_zarr, spots, tree

import pisdask
from pisdask.formats.opening import as_image, open_image
from pisdask.inputs.job import assemble
from pisdask.pipeline.catalogue.rows import row_type
from pisdask.pipeline.catalogue.table_file import TableFile
from pisdask.pipeline.tiling.plan import make_plan
from pisdask.settings.schema import validated

PLACES = lattice((40, 600), 40)
MEAN = spots((40, 600), PLACES, [2000] * len(PLACES), P) + 5
IMAGE = poisson(MEAN)
OPTIONS = {**FIXED, "iterations": 8, "tile": 100, "halo": 60}
PLAIN = ["--psf", "gaussian:sigma=2", *flags(OPTIONS), "--keep-noise"]
ALL = [*PLAIN, "--layers", "error,residual", "--catalogue", "stars.csv"]


@pytest.fixture(scope="module")
def expected():
    return pisdask.measure(IMAGE, "gaussian:sigma=2", keep_noise=True, **OPTIONS)


@pytest.fixture(autouse=True)
def source(tmp_path):
    return save_zarr(tmp_path / "in.zarr", IMAGE, chunks=(40, 20))


def check(summary, expected):
    for name, place in (summary["layers"] | {"image": summary["output"]}).items():
        np.testing.assert_array_equal(open_image(place).read(), getattr(expected, name))
    assert len(summary["layers"]) == 2
    table = Table.read(summary["catalogue"])
    assert summary["catalogue_rows"] == len(table) == len(PLACES)
    np.testing.assert_allclose(table["flux"], expected.sources["flux"], rtol=1e-6)
    assert not list(Path().glob("*work"))


@pytest.mark.parametrize("ending", ["zarr", "ome.zarr", "fits", "ome.tif", "npy"])
def test_a_finished_output_gains_them_and_stays_as_it_was(restore_cli, expected, tmp_path, ending):
    job = ["in.zarr", f"out.{ending}"]
    assert restore_cli(*job, *PLAIN).code == 0
    before = tree(tmp_path)
    check(summary := restore_cli(*job, *ALL).json, expected)
    assert summary["layers"]["error"].endswith("out.fits[ERR]" if ending == "fits" else f"out-error.{ending}")
    after = tree(tmp_path)
    assert all(after[path].startswith(content) for path, content in before.items() if content)
    assert (restore_cli(*job, *ALL).json["tiles_computed"], tree(tmp_path)) == (0, after)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "more"), [("out.fits", []), ("out.ome.zarr", ["--shard", 2]), ("out.tif", [])])
@pytest.mark.parametrize("finished", [False, True])
def test_they_resume_with_the_tiles_that_failed(restore_cli, expected, tmp_path, name, more, finished):
    job, chunk = ["in.zarr", name, *more], tmp_path / "in.zarr/c/0/29"
    if finished:
        assert restore_cli(*job, *PLAIN).code == 0
    good = chunk.read_bytes()
    chunk.write_bytes(b"damaged")
    failed = restore_cli(*job, *ALL)
    assert (failed.code, Path("stars.csv").exists()) == (1, False)
    assert ("still lacks" in failed.err) == finished
    chunk.write_bytes(good)
    check(summary := restore_cli(*job, *ALL).json, expected)
    assert (summary["tiles_computed"], summary["tiles_skipped"]) == (1, 5)


def test_what_is_damaged_or_gone_is_made_again(restore_cli, expected):
    job = ["in.zarr", "out.zarr", *ALL]
    check(restore_cli(*job).json, expected)
    Path("out-error.zarr/c/0/2").write_bytes(b"damaged")
    check(summary := restore_cli(*job).json, expected)
    assert summary["tiles_computed"] == 1
    Path("out.zarr/c/0/3").unlink()
    check(summary := restore_cli(*job).json, expected)
    assert summary["tiles_computed"] == 1
    Path("stars.csv").write_bytes(Path("stars.csv").read_bytes()[:-30])
    check(restore_cli(*job).json, expected)


def test_a_fits_file_that_breaks_off_in_a_layer_is_made_again_and_an_edited_one_stays(restore_cli, expected):
    job, path = ["in.zarr", "out.fits", *ALL], Path("out.fits")
    check(restore_cli(*job).json, expected)
    path.write_bytes(path.read_bytes()[:-9000])
    check(restore_cli(*job).json, expected)
    with fits.open(path, "update") as hdus:
        hdus["ERR"].data *= 2
    restore_cli(*job).refused("edited", "--overwrite")


@pytest.mark.parametrize("name", ["stars.csv", "out-error.npy"])
def test_files_of_others_and_of_other_jobs_stay(restore_cli, tmp_path, name):
    job = ["in.zarr", "out.npy", *ALL]
    Path(name).write_text("id,flux\n1,2\n")
    before = tree(tmp_path)
    restore_cli(*job, "--overwrite").refused(name, "stays")
    assert tree(tmp_path) == before
    Path(name).unlink()
    assert restore_cli(*job).code == 0
    for other in {"out.npy", "out-error.npy", "out-residual.npy", "stars.csv"} - {name}:
        Path(other).unlink()
    restore_cli(*job, "--iterations", 5).refused(name, "--overwrite")
    assert restore_cli(*job, "--iterations", 5, "--overwrite").code == 0


def test_a_layer_that_no_longer_fits_is_named(restore_cli):
    assert restore_cli("in.zarr", "out.npy", *PLAIN, "--layers", "error").code == 0
    restore_cli("in.zarr", "out.npy", *PLAIN[:-1]).refused("--keep-noise (was on, now off)")
    assert "out-error.npy is of an earlier run" in restore_cli("in.zarr", "out.npy", *PLAIN[:-1], "--overwrite").err


@pytest.mark.parametrize(("name", "word"), [("stars.txt", ".ecsv"), ("out.fits", "also an output")])
def test_a_catalogue_needs_a_name_of_its_own(restore_cli, name, word):
    restore_cli("in.zarr", "out.fits", *PLAIN, "--catalogue", name).refused("--catalogue", word)


@pytest.mark.parametrize("table", ["stars.fits", "stars.ecsv"])
def test_astropy_reads_the_error_the_units_and_the_places_on_the_sky(restore_cli, expected, table):
    world = WCS(naxis=2)
    world.wcs.ctype, world.wcs.crval, world.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [150, -30], [-1e-4, 1e-4]
    fits.writeto("in.fits", IMAGE, world.to_header() + fits.Header([("BUNIT", "adu")]))
    run = restore_cli("in.fits", "out.fits", *ALL[:-1], table, "--region", "0:40,80:600")
    assert f"resolution: {run.json['settings']['resolution'][0]:g} px" in run.err
    with warnings.catch_warnings(action="error"), fits.open("out.fits") as hdus:
        hdus.verify("exception")
        assert "BUNIT" not in hdus["RESID"].header
    ccd, sources = CCDData.read("out.fits", hdu_uncertainty="ERR"), Table.read(table)
    assert isinstance(ccd.uncertainty, StdDevUncertainty)
    np.testing.assert_allclose(ccd.uncertainty.array, expected.error[:, 80:], rtol=0.01)
    rows, apart = nearest(sources, PLACES[2:] - [0, 80])
    assert (len(sources), apart.max() < 0.5, sources["flux"].unit, sources["edge"].dtype) == (13, True, "adu", bool)
    np.testing.assert_allclose(
        [rows["ra"], rows["dec"]], world.pixel_to_world_values(rows["x"] + 80, rows["y"]), atol=1e-8, rtol=0
    )


def test_linked_channels_on_a_stage_and_their_names_in_a_spreadsheet(cli, restore_cli):
    names = ['=HYPERLINK("x")', "a,b"]
    about = {"axes": "CYX", "Channel": {"Name": names}, "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}
    tifffile.imwrite("in.ome.tif", np.stack([IMAGE, poisson(MEAN, 1)]), metadata=about)
    job = ["in.ome.tif", "out.ome.zarr", *ALL, "--link-channels", "--tile", 300, "--halo", 100]
    assert restore_cli(*job, "--report", "out.html").json["tiles_total"] == 2
    with Path("stars.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["channel"] for row in rows] == ["'" + names[0], names[1]] * len(PLACES)
    assert all(float(row["x_um"]) == pytest.approx(float(row["x"]) / 2) for row in rows)
    assert zarr.open_group("out-error.ome.zarr", mode="r")["1"].shape == (2, 20, 300)
    Path("out.ome.zarr/0/c/0/0/1").unlink()
    assert restore_cli(*job).json["tiles_computed"] == 1
    assert 'class="wrong">Seams' not in Path("out.html").read_text()
    cli("report", "out-error.ome.zarr").refused("holds the error")


def test_a_batch_gives_each_input_its_own(cli, scheduler):
    for name in "ab":
        np.save(f"{name}.npy", IMAGE[:, :120])
    keys = (
        'input = "*.npy"\noutput = "{name}-sharp.npy"\n[measurements]\nlayers = ["error"]\ncatalogue = "{name}.csv"\n'
    )
    Path("all.toml").write_text(keys)
    for _ in range(2):
        jobs = cli("run", "all.toml", *PLAIN, "--scheduler", scheduler, "--json").json["jobs"]
        assert [(Path(job["catalogue"]).name, job["catalogue_rows"]) for job in jobs] == [("a.csv", 3), ("b.csv", 3)]
    cli("run", "all.toml", *PLAIN, "--catalogue", "one.csv").refused("share the catalogue")


def peaks_of_writing(path):
    class Rows:
        def stored(self, index):
            rows = np.zeros(200, kind)
            rows["source"], rows["place"] = np.arange(200), np.random.default_rng(index).uniform(0, 64, (200, 2))
            rows["place"] += 64 * np.array(index)
            gc.collect()  # empties the interpreter's lists of freed tuples, which tracemalloc counts as in use
            return rows

    peaks = []
    for tiles in (2, 6, 18):
        image = as_image(np.broadcast_to(np.float32(1), (64 * tiles,) * 2), "the image")
        job = assemble(image, P, validated({**FIXED, "tile": 64}))
        kind, plan, file = row_type(job.layout), make_plan(job, None), TableFile(path, "j", True, True)
        gc.freeze()  # so that each collection is quick
        tracemalloc.start()
        file.write(job, plan, Rows())
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    return peaks, file.rows


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stars.fits", "stars.csv"])
def test_a_long_catalogue_takes_no_more_memory_than_a_short_one(tmp_path, name):
    """In a process of its own, since tracemalloc would also count what the tests' scheduler gathers meanwhile."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        peaks, rows = pool.submit(peaks_of_writing, tmp_path / name).result()
    assert len(Table.read(tmp_path / name)) == rows > 60_000
    assert peaks[2] < 1.2 * peaks[1], peaks
