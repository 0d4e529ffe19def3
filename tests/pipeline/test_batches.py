"""Jobs of a batch run side by side, and may be tuned once for all."""

import json
import re
import signal
from pathlib import Path

import numpy as np
import pytest
import zarr
from clusters import ended, wait_for
from conftest import PISDASK
from fields import FIXED, P, blurred, flags, gaussian, poisson, save_zarr, texture

import pisdask
from pisdask import job_lock
from pisdask.pipeline.outputs.destination import Output

WELLS = {name: poisson(blurred(texture((48, 56), peak)) + sky) for name, peak, sky in [("a", 40, 5), ("b", 900, 30)]}
TUNED = ("gain", "offset", "read_noise", "sparsity", "smoothness", "iterations")


@pytest.fixture(autouse=True)
def plate(tmp_path, scheduler):
    (tmp_path / "in").mkdir()
    np.save(tmp_path / "psf.npy", P)
    for name, well in WELLS.items():
        save_zarr(tmp_path / f"in/{name}.zarr", well)
    keys = {"input": "in/*.zarr", "output": "out/{name}.npy", "psf": "psf.npy", "scheduler": scheduler}
    (tmp_path / "p.toml").write_text("".join(f'{key} = "{value}"\n' for key, value in keys.items()))


def test_small_jobs_overlap_and_one_failure_stops_no_other(cli, monkeypatch):
    for name in "cde":
        save_zarr(f"in/{name}.zarr", WELLS["a"])
    Path("in/c.zarr/c/0/0").write_bytes(b"damaged")
    finish, claimed = Output.finish, []

    def counting(*given, **options):
        if not claimed:  # on a quick machine the first job could end before the next is due
            with job_lock.released():
                wait_for(lambda: len(list(Path("out").glob("*/claim.json"))) > 1)
        claimed.append(len(list(Path("out").glob("*/claim.json"))))
        finish(*given, **options)

    monkeypatch.setattr(Output, "finish", counting)
    done = cli("run", "p.toml", *flags(FIXED | {"iterations": 300}), "--json")
    jobs = json.loads(done.out)["jobs"]
    assert [(Path(job["input"]).stem, bool(job["error"])) for job in jobs] == [(name, name == "c") for name in "abcde"]
    assert max(claimed) > 1
    assert re.findall(r"progress: (\S+) tiles", done.err)[-1] == "5/5"
    assert "\nplan: d: 1 tile" in done.err and done.err.count("dashboard:") == 1
    np.testing.assert_array_equal(np.load("out/e.npy"), pisdask.restore(WELLS["a"], P, **FIXED | {"iterations": 300}))


def test_a_job_that_fills_the_cluster_runs_alone(cli, monkeypatch):
    create, claimed = Output.create, []
    monkeypatch.setattr(Output, "create", lambda *given: (claimed.extend(Path("out").iterdir()), create(*given)))
    assert cli("run", "p.toml", *flags(FIXED), "--tile", "24,28").code == 0
    assert [path.name for path in claimed].count("b.npy.pisdask-work") == 1


@pytest.mark.filterwarnings("ignore:the fit is poor")
def test_each_job_is_tuned_as_it_would_be_alone(cli):
    assert cli("run", "p.toml", "--iterations", 8).code == 0
    np.testing.assert_array_equal(np.load("out/a.npy"), pisdask.restore(WELLS["a"], P, iterations=8))


def test_a_plate_is_tuned_once_and_later_wells_get_the_same(cli):
    Path("in/0 bad.zarr").write_text("no image")
    first = cli("run", "p.toml", "--tune-once", "--json")
    bad, dim, bright = json.loads(first.out)["jobs"]
    assert "tuned once: on 2 of 3 images: --iterations" in first.err and bad["error"]
    common = {name: dim["settings"][name] for name in TUNED}
    assert bright["settings"].items() >= common.items()
    assert common["gain"] == pytest.approx(1, abs=0.15)
    assert bright["settings"]["background"] != dim["settings"]["background"]

    Path("in/0 bad.zarr").unlink()
    save_zarr("in/0 late.zarr", poisson(4 * WELLS["b"]))
    Path("p.toml").write_text(Path("p.toml").read_text() + "tune_once = true\n")
    late, *others = cli("run", "p.toml", "--json").json["jobs"]
    assert late["settings"].items() >= common.items()
    assert [job["tiles_skipped"] for job in others] == [1, 1]


def test_wells_with_different_psfs_are_not_tuned_once(cli):
    for name, sigma in (("a", 1), ("b", 2)):
        np.save(f"{name}.npy", gaussian(sigma, sigma))
    cli("run", "p.toml", "--tune-once", "--psf", "{name}.npy").refused("a and b have different PSFs", "psf extract")
    assert not Path("out").exists()


def test_an_interrupt_stops_every_running_job(processes, tmp_path):
    pipes = {"stdout": -1, "stderr": -1, "text": True}
    run = processes.start(PISDASK, "run", "p.toml", *flags(FIXED | {"iterations": 10_000}), **pipes)
    wait_for(lambda: len(list(tmp_path.glob("out/*/tiles.zarr"))) == 2)
    run.send_signal(signal.SIGINT)
    outcome = ended(run)
    assert (outcome.code, outcome.err.splitlines()[-1][:18]) == (1, "error: interrupted")
    assert not list(tmp_path.glob("out/*/claim.json"))


def test_an_interrupted_overwriting_carries_on_and_a_finished_one_starts_afresh(cli, monkeypatch):
    def computed(*options):
        return [job["tiles_computed"] for job in cli(*job, *options).json["jobs"]]

    job, finish = ("run", "p.toml", *flags(FIXED), "--overwrite", "--json"), Output.finish
    assert computed() == computed() == [1, 1]
    with monkeypatch.context() as patch:
        patch.setattr(Output, "finish", lambda own, *given: finish(own, *given) if own.path.stem == "a" else 1 / 0)
        assert cli(*job).code == 1
    before = Path("out/a.npy").stat().st_mtime_ns
    assert (computed(), Path("out/a.npy").stat().st_mtime_ns) == ([0, 0], before)
    assert computed() == [1, 1]


def test_images_of_any_size_are_all_sampled_to_tune_once(cli):
    for name, side in (("a", 24), ("b", 160)):
        scene = np.pad(texture((160, 136), 400, seed=side), [(0, 0), (24, 0)])[:side, :side]
        zarr.open(f"in/{name}.zarr", mode="w", shape=scene.shape, dtype="f4")[:] = (
            4 * poisson(blurred(scene) + 20) + 100
        )
    jobs = cli("run", "p.toml", "--tune-once", "--dry-run", "--json").json["jobs"]
    alone = cli("restore", "in/b.zarr", "b.npy", "--psf", "psf.npy", "--dry-run", "--json").json
    for name in ("gain", "offset"):
        assert [job["settings"][name] for job in jobs] == pytest.approx([alone["settings"][name]] * 2, rel=0.1)
    assert alone["settings"]["gain"] == pytest.approx(0.25, rel=0.1)
