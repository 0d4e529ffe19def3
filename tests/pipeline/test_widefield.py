import re
from dataclasses import replace
from functools import cache

import dask.array as da
import numpy as np
import pytest
import zarr
from scipy import ndimage, signal

import pisdask
from pisdask.calibration.calibrated import Calibration
from pisdask.calibration.haze import haze_of
from pisdask.calibration.patch import Camera, Photometry
from pisdask.calibration.sky import Sky
from pisdask.cluster.starting import task_room
from pisdask.images.image import from_array
from pisdask.inputs.job import assemble
from pisdask.measurement.solving import solve
from pisdask.model.view import View
from pisdask.operators.simd import threads
from pisdask.pipeline.tiling.plan import make_plan
from pisdask.psf import core_and_haze
from pisdask.psf.parametric.registry import evaluated, model
from pisdask.psf.parametric.spec import Instrument
from pisdask.psf.prepare import Psf
from pisdask.regions import extent
from pisdask.settings.schema import Settings
from pisdask.solvers.loop import Recipe, Weights

SPEC = "widefield:na=1.3,ni=1.515,wavelength=520nm,pixel=0.3,0.15,0.15um"
SKY = 10
FIXED = {"gain": 1, "offset": 0, "read_noise": 0, "background": SKY, "sparsity": 0.015, "smoothness": 0.2}
FLAGS = [word for name, value in FIXED.items() for word in ("--" + name.replace("_", "-"), value)]


def psf_for(planes, side):
    return model(SPEC, Instrument(planes=planes, side=side))


def cells(shape, seed=0):
    """Grainy bodies in the middle planes."""
    rng = np.random.default_rng(seed)
    grain, bodies = (ndimage.gaussian_filter(rng.normal(size=shape), sigma) for sigma in (1.2, (3, 7, 7)))
    middle = np.abs(np.arange(shape[0]) - shape[0] / 2)[:, None, None] < shape[0] / 4
    return ndimage.gaussian_filter(
        3000 * np.exp(0.3 * grain / grain.std()) * (bodies > 0.5 * bodies.std()) * middle, 0.7
    )


def observed(scene, psf):
    return np.random.default_rng(1).poisson(np.maximum(signal.fftconvolve(scene, psf, "same"), 0) + SKY)


def decibels(result, scene):
    return -10 * np.log10(np.sum((result - SKY - scene) ** 2) / np.sum(scene**2))


def test_the_model_lights_every_plane_of_a_stack_alike():
    planes = psf_for(30, 400).sum((1, 2))
    assert len(planes) == 59
    np.testing.assert_allclose(planes, 1 / 59, rtol=0.1)
    assert psf_for(2000, 5000).size < 1.2 * 2**24


@pytest.mark.parametrize("scene", ["cells", "beads"])
def test_core_and_haze_come_within_the_stated_bound_of_the_exact_blur(scene):
    shape, psf = (24, 120, 120), psf_for(24, 120)
    parts, scenes = Psf(psf).in_parts(shape), {"cells": cells(shape), "beads": np.zeros(shape)}
    scenes["beads"][(6, 12, 17), (40, 63, 85), (70, 44, 59)] = 1e6
    scene, side = scenes[scene], parts.haze.bin
    binned = np.pad(scene, [(0, 0), *[(0, -120 % side)] * 2]).reshape(24, -1, side, -(-120 // side), side).sum((2, 4))
    # The binned scene is counted in the light that stays in the stack.
    far = signal.fftconvolve(binned / parts.haze.whole.stack[0].sum(), parts.haze.far.stack[0], "same")
    whole = tuple(slice(0, n) for n in shape)
    split = parts.haze.share * signal.fftconvolve(scene, parts.kernel, "same")
    split += haze_of(far.astype(np.float32), side, (0, 0, 0), whole)
    exact = signal.fftconvolve(scene, psf, "same")
    assert (
        np.abs(split - exact).sum() / 2 < (0.01 if scene is scenes["cells"] else core_and_haze.ROUGHEST) * exact.sum()
    )
    assert split.sum() == pytest.approx(exact.sum(), rel=0.01)


@pytest.mark.parametrize("spec", ["gaussian:sigma=9,8,8", "confocal" + SPEC[9:], "moffat:fwhm=3,beta=1.5", "bars"])
def test_a_compact_flat_or_rough_psf_stays_whole(spec):
    psf = psf_for(24, 120) * (np.arange(psf_for(24, 120).shape[2]) % 4 < 2) if spec == "bars" else model(spec)
    assert Psf(psf / psf.sum()).in_parts((24, 120, 120)[-psf.ndim :]).haze is None


@cache
def tuned_stack():
    """Its gain in dB over the best of Richardson-Lucy's first 40 iterations, and its flux over the scene's."""
    scene, psf = cells((20, 64, 64)), psf_for(20, 64)
    counts = observed(scene, psf)
    estimate, seen, best = np.full(scene.shape, 100.0), signal.fftconvolve(np.ones(scene.shape), psf, "same"), 0
    for _ in range(40):
        ratio = counts / (signal.fftconvolve(estimate, psf, "same") + SKY)
        estimate *= signal.fftconvolve(ratio, psf, "same") / seen
        best = max(best, decibels(estimate + SKY, scene))
    result = pisdask.restore(counts, SPEC, axes="zyx")
    return decibels(result, scene) - best, (result - SKY).sum() / scene.sum()


@pytest.mark.slow
def test_a_tuned_stack_beats_40_iterations_of_richardson_lucy():
    gain, flux = tuned_stack()
    assert gain > 2
    assert flux == pytest.approx(1, rel=0.1)


def test_tiles_match_the_whole_in_memory_lazily_and_on_a_cluster(restore_cli, tmp_path):
    psf = psf_for(12, 400)
    counts = observed(cells((12, 40, 420)), psf).astype(np.float32)
    counts[:, 20, 200] = 6e4  # a hot pixel must not throw a haze
    options = FIXED | {"iterations": 32}
    whole = pisdask.restore(counts, psf, tile=1000, **options)
    np.save(tmp_path / "in.npy", counts)
    np.save(tmp_path / "psf.npy", psf)
    flags = *FLAGS, "--iterations", 32
    assert restore_cli("in.npy", "out.zarr", "--psf", "psf.npy", "--tile", 140, *flags).json["tiles_total"] == 3
    lazy = pisdask.restore(da.from_array(counts, 100), psf, tile=140, region=":,:,150:260", **options).compute()
    assert np.abs(zarr.load(tmp_path / "out.zarr") - whole).max() < 1e-3 * whole.max()
    assert np.abs(lazy - whole[..., 150:260]).max() < 1e-3 * whole.max()


def test_the_haze_follows_a_psf_that_changes_with_depth():
    scene, spec = cells((16, 48, 48)), SPEC + ",ns=1.36,depth=4"
    field = evaluated(spec, Instrument(planes=16, side=48)).field
    shares = field.shares(0, np.arange(16)).T[..., None, None]
    mean = sum(signal.fftconvolve(scene * share, own, "same") for share, own in zip(shares, field.stack, strict=True))
    counts = np.random.default_rng(0).poisson(np.maximum(mean, 0) + SKY)
    assert Psf(field.stack[0], field=field).in_parts(scene.shape).haze
    following, upside_down = (
        decibels(pisdask.restore(counts, psf, axes="zyx", iterations=48, **FIXED), scene)
        for psf in (spec, field.stack[0][::-1])
    )
    assert following > max(upside_down, decibels(counts, scene)) + 3


@pytest.mark.parametrize("shape", [(700, 810), (30, 150, 140)])
def test_threads_change_no_bit(shape):
    rng = np.random.default_rng(0)
    counts, kernel = rng.poisson(30, shape).astype(np.float32), rng.random((7,) * len(shape))
    view = replace(View.plain(counts, kernel / kernel.sum(), 1), weight=rng.uniform(0.5, 1, shape).astype(np.float32))
    images = []
    for count in (1, 2, 5):
        with threads.using(count):
            images.append(solve(view, Recipe(), Weights(0.02, 0.05), 10).planes["image"])
    assert np.array_equal(images[0], images[1])
    assert np.array_equal(images[0], images[2])


@pytest.mark.parametrize(
    ("shape", "psf", "most"), [((60, 2048, 2048), SPEC, 0.35), ((900, 2048, 2048), "gaussian:sigma=1.2,1,1", 0.4)]
)
def test_the_plan_keeps_halos_small_and_says_when_it_cannot(shape, psf, most):
    job = assemble(from_array(np.broadcast_to(np.float32(1), shape)).labelled("zyx"), psf, Settings())
    tuned = {0: Calibration(Photometry(Camera()), Sky.of(SKY), Weights(0.015, 0.2), 64 if psf == SPEC else 24)}
    plan = make_plan(job, tuned, task_room(Settings(memory_limit="4GB")))
    inner = 1 - np.prod(np.divide(plan.tile, np.add(plan.tile, np.multiply(2, plan.halo))))
    assert max(plan.halo_share, inner) < most
    assert plan.halo_share == pytest.approx(inner, abs=0.08)
    with pytest.warns(pisdask.PisdaskWarning, match="on their halos; raise --memory-limit"):
        make_plan(job, tuned, task_room(Settings(memory_limit="1GB")))


def test_a_finely_sampled_stack_spends_at_most_30_percent_on_halos():
    spec = "widefield:na=1.4,ni=1.515,wavelength=520nm,pixel=0.2,0.065,0.065um"
    job = assemble(from_array(np.broadcast_to(np.float32(1), (60, 2048, 2048))).labelled("zyx"), spec, Settings())
    tuned = {0: Calibration(Photometry(Camera()), Sky.of(SKY), Weights(0.015, 0.2), 64)}
    plan = make_plan(job, tuned, room := task_room(Settings(memory_limit="4GB")))
    solved = sum(np.prod(extent(plan.with_halo(plan.tile_at(index)))) for index in np.ndindex(plan.counts))
    assert 1 - np.prod(plan.shape) / solved < plan.halo_share <= 0.3
    assert plan.task_bytes <= room
    # With a little less memory, only one side gives way.
    assert make_plan(job, tuned, 0.95 * plan.task_bytes).counts == (1, 5, 4)


@pytest.mark.slow
def test_the_command_warns_when_its_memory_limit_makes_halos_wasteful(cli):
    zarr.create_array("in.zarr", shape=(256, 512, 512), chunks=(64, 256, 256), dtype="u2", dimension_names=list("zyx"))
    command = "restore", "in.zarr", "o.zarr", "--psf", "gaussian:sigma=1.2,1,1", *FLAGS, "--iterations", 96, "--dry-run"
    roomy, tight = (cli(*command, "--memory-limit", limit) for limit in ("4GB", "800MB"))
    assert (roomy.code, tight.code) == (0, 0)
    assert "on their halos" not in roomy.err
    assert "on their halos; raise --memory-limit" in tight.err


def test_the_run_prints_the_share_of_its_halos(cli):
    np.save("in.npy", np.random.default_rng(0).poisson(30, (100, 200)))
    done = cli(
        "restore",
        "in.npy",
        "o.zarr",
        "--psf",
        "delta",
        *FLAGS,
        "--iterations",
        5,
        "--tile",
        100,
        "--halo",
        25,
        "--dry-run",
    )
    assert re.search(r"work: about 0\.\d s on \d+ cores?, 20% of it on halos", done.err)
