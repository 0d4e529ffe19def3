import html
import re
import shlex

import numpy as np
import pytest
import zarr
from fields import COUNTS, FIXED, P, blurred, flags, lattice, load_zarr, poisson, save_zarr, spots

import pisdask
from pisdask.inputs.mosaic import Mosaic

RNG = np.random.default_rng(0)
STARS = poisson(blurred((RNG.random((150, 140)) < 0.002) * RNG.random((150, 140)) * 3e4) + 5)
USUAL = FIXED | {"psf": "gaussian:sigma=2", "iterations": 48}


def complaints(page):
    return " ".join(re.findall('class="wrong">(.*?)</p>', page.read_text()))


@pytest.mark.parametrize(
    ("image", "options", "words"),
    [
        (STARS, {"tile": 70}, None),
        (STARS, {"psf": "gaussian:sigma=2.6"}, "PSF looks too wide"),
        (0 * STARS, {}, None),
        (STARS, {"gain": 3}, "noise model does not fit"),
        (np.minimum(STARS, 500), {}, "Light comes back that was clipped"),
        (np.minimum(STARS, 500), {"saturation": 600}, "looks saturated"),
        (STARS, {"tile": 70, "halo": 1}, "Seams may show"),
    ],
)
def test_the_report_says_what_is_wrong(restore_cli, tmp_path, image, options, words):
    save_zarr(tmp_path / "in.zarr", image)
    assert restore_cli("in.zarr", "out.fits", *flags(USUAL | options), "--report", "r.html").code == 0
    assert words in complaints(tmp_path / "r.html") if words else not complaints(tmp_path / "r.html")


def test_the_report_shows_the_error_the_resolution_and_the_sources(restore_cli, tmp_path):
    places = lattice((96, 96), 32)
    save_zarr(tmp_path / "in.zarr", poisson(spots((96, 96), places, [5000] * 9, P) + 50))
    job = flags(USUAL | {"background": 50, "resolution": 5, "layers": "error", "report": "r.html"})
    assert restore_cli("in.zarr", "out.zarr", *job, "--keep-noise").code == 0
    page = (tmp_path / "r.html").read_text()
    widths = np.array(re.findall(r"point of S/N \d+<td>([\d.]+) x ([\d.]+)", page), float)
    assert widths == pytest.approx(np.full((2, 2), 5), abs=0.2)
    marks = np.array(re.findall(r'<ellipse cx="([\d.]+)" cy="([\d.]+)"', page)[:9], float)[:, ::-1]
    assert np.linalg.norm(marks[:, None] - places, axis=2).min(0).max() < 0.3
    typical = float(re.search(r"typically ([\d.]+)", page)[1])
    assert typical == pytest.approx(np.median(load_zarr(tmp_path / "out-error.zarr")), rel=0.01)


def test_the_reports_command_repeats_the_result_and_moved_files_are_asked_for(cli, restore_cli, tmp_path):
    save_zarr(tmp_path / "it's.zarr", np.stack([STARS, STARS[::-1]]))
    options = {"psf": "gaussian:sigma=2", "iterations": (4, 5), "sparsity": 0.02, "smoothness": 0.3, "region": "9:,:90"}
    assert restore_cli("it's.zarr", "out.zarr", *flags(options)).code == 0
    assert cli("report", "out.zarr").out == f"report: {tmp_path / 'out.zarr.html'}\n"
    words = shlex.split(html.unescape(re.search("<pre>(.*)</pre>", (tmp_path / "out.zarr.html").read_text())[1]))
    assert restore_cli(words[2], "again.zarr", *words[4:]).code == 0
    np.testing.assert_array_equal(load_zarr(tmp_path / "again.zarr"), load_zarr(tmp_path / "out.zarr"))
    (tmp_path / "it's.zarr").rename(tmp_path / "moved.zarr")
    cli("report", "out.zarr").refused("--input")
    assert cli("report", "out.zarr", "--input", "moved.zarr").code == 0
    cli("report", "out.zarr", "--input", "again.zarr", "--psf", "delta").refused()
    cli("report", "moved.zarr").refused("no record")
    (tmp_path / "mine.html").write_text("mine")
    restore_cli("moved.zarr", "new.zarr", "--psf", "delta", "--report", "mine.html").refused("so it stays")


def test_a_record_of_the_first_release_is_still_continued_and_reported(cli, restore_cli, tmp_path):
    save_zarr(tmp_path / "in.zarr", STARS)
    assert restore_cli("in.zarr", "out.zarr", *flags(USUAL)).code == 0
    attributes = zarr.open_array(tmp_path / "out.zarr", mode="r+").attrs
    run = (note := attributes["pisdask"])["run"]
    del run["sources"], run["fits"], run["seconds"], run["fingerprint"]["mu"], run["calibrations"]["0"]["weights"]["mu"]
    attributes["pisdask"] = note | {"run": run | {"status": "incomplete"}}
    assert restore_cli("in.zarr", "out.zarr", *flags(USUAL)).json["tiles_skipped"] == 1
    cli("report", "out.zarr").refused("--input")
    assert cli("report", "out.zarr", "--input", "in.zarr").code == 0


def test_the_report_reads_a_bounded_part_of_a_long_mosaic(scheduler, cli, tmp_path, monkeypatch):
    zarr.create_array(tmp_path / "in.zarr", shape=(40, 60_000), chunks=(40, 6000), dtype="f4", fill_value=20)[0, 0] = 21
    options = COUNTS | {"method": "rl", "background": 0, "iterations": 1, "tile": 30_000, "scheduler": scheduler}
    pisdask.restore_file("in.zarr", "out.zarr", "delta", **options)
    pixels, read = [], Mosaic.read
    monkeypatch.setattr(Mosaic, "read", lambda *given: pixels.append((block := read(*given)).size) or block)
    assert cli("report", "out.zarr").code == 0
    assert 0 < sum(pixels) < 100_000
    assert "Evenly spread samples" in (tmp_path / "out.zarr.html").read_text()
