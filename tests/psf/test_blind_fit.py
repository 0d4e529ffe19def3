"""What an image without stars says of its PSF, against the PSF that made it."""

import html
import re
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from fields import FIXED, blurred, decibels, flags, gaussian, observe, poisson, save_zarr, seeing
from scipy import fft, ndimage, signal, special
from skimage.restoration import richardson_lucy
from tuned import calibrated

import pisdask
from pisdask.formats.saving import save_image
from pisdask.images.image import from_array
from pisdask.images.metadata import Channel
from pisdask.inputs.job import assemble
from pisdask.psf import geometry
from pisdask.psf.blind.spectrum import Exposure, Spectrum
from pisdask.psf.parametric.registry import model
from pisdask.psf.parametric.spec import Instrument
from pisdask.settings.schema import validated
from pisdask.units import Size

OPTICS = "ni=1.515,wavelength=520nm,pixel=0.25,0.1,0.1um"


def threads(shape, seed=0):
    """Straight lines in all directions, with a peak of 1."""
    rng, scene = np.random.default_rng(seed), np.zeros(shape)
    for start in rng.uniform(0, shape, (round(np.prod(shape) ** 0.5 / 8), len(shape))):
        heading = rng.normal(size=len(shape))
        path = start + np.outer(np.arange(400) / 3, heading / np.linalg.norm(heading))
        np.add.at(scene, tuple(path.astype(int).T % np.array(shape)[:, None]), rng.uniform(0.3, 1))
    return (scene := ndimage.gaussian_filter(scene, 0.65)) / scene.max()


def airy(radius):
    v = np.maximum(np.hypot(*np.mgrid[-20:21, -20:21]), 1e-9) * 3.8317 / radius
    return (kernel := (special.j1(v) / v) ** 2) / kernel.sum()


def seen(psf, shape=(200, 200), seed=0, peak=6000):
    return observe(peak * threads(tuple(np.add(shape, psf.shape) - 1), seed), psf, 30, seed)


def job_for(image, psf, **options):
    return assemble(from_array(image).labelled("zyx"[-image.ndim :]), psf, validated(options))


def widths(image, psf, **options):
    return geometry.fwhm(job_for(image, psf, **options).psfs[0].kernel)


def stack(spec, shape=(24, 64, 64), seed=0):
    psf = model(spec, Instrument(planes=shape[0], side=shape[-1]))
    scene = np.pad(threads((shape[0] - 8, shape[1] + 24, shape[2] + 24), seed), [(4, 4), (0, 0), (0, 0)])
    mean = np.maximum(signal.fftconvolve(scene, psf, "same")[:, 12:-12, 12:-12], 0)
    return poisson(2000 * mean / mean.max() + 10, seed)


def stated(psf, name):
    return tuple(map(float, re.search(rf"{name} (-?[\d.]+) ± ([\d.]+)", str(psf)).groups()))


@pytest.mark.parametrize("psf", [gaussian(1.2, 2), seeing(3, 2), gaussian(2, 1, 1.3)], ids=["oval", "tilted", "3-D"])
def test_a_spectrum_is_what_its_model_expects_of_a_power_law(psf):
    shape = (256, 256) if psf.ndim == 2 else (32, 96, 96)
    wide = tuple(np.add(shape, psf.shape) - 1)
    frequency = np.sqrt(sum(line**2 for line in np.ix_(*map(fft.fftfreq, wide))))
    scene = fft.ifftn(fft.fftn(np.random.default_rng(0).normal(size=wide)) / np.maximum(frequency, 1e-3)).real
    counts = (1e4 + signal.fftconvolve(scene, psf, "valid")).astype(np.float32)
    spectrum = Spectrum([Exposure(counts, np.ones_like(counts))], np.array(geometry.fwhm(psf)))
    expected = spectrum.expected(psf)
    clear = (spectrum.samples > 100) & (expected > 1e-5 * expected.max())
    assert clear.sum() > 5
    assert np.median(np.abs(np.log(1e4 * spectrum.power / expected))[clear]) < 0.12


@pytest.mark.parametrize(
    ("true", "given"),
    [(seeing(4), seeing(3)), (airy(5), airy(6.5)), (airy(5), airy(5))],
)
def test_refining_finds_the_width_among_filaments(true, given):
    assert widths(seen(true)[0], given, psf_refine=True) == pytest.approx(geometry.fwhm(true), rel=0.06)


def test_refining_finds_each_width_of_an_oval_psf():
    """One image gives each width to about 5%, and so their ratio to 7%."""
    true, given = gaussian(1.5, 2.2), gaussian(1.8, 1.8)
    found = np.array([widths(seen(true, seed=seed)[0], given, psf_refine=True) for seed in range(12)])
    assert found.mean(0) == pytest.approx(geometry.fwhm(true), rel=0.1)
    assert np.mean(found[:, 1] / found[:, 0]) == pytest.approx(2.2 / 1.5, rel=0.05)


@pytest.mark.slow
def test_refining_a_stack_finds_its_length_and_leaves_the_rest():
    true = gaussian(2.4, 1.3, 1.3)
    found = widths(seen(true, (36, 72, 72), peak=12000)[0], gaussian(1.5, 1.3, 1.3), psf_refine=True)
    assert found == pytest.approx(geometry.fwhm(true), rel=0.1)


def test_flaws_do_not_pass_for_a_sharp_psf():
    image = 3 * np.minimum(seen(airy(5))[0], 2200) + 100
    image[:40, :70], image.flat[::1501] = 0, 3e4
    assert widths(image, airy(6.5), psf_refine=True) == pytest.approx(geometry.fwhm(airy(5)), rel=0.08)


@pytest.mark.parametrize("image", [poisson(np.full((120, 120), 50)), np.zeros((60, 60)), poisson(np.full((9, 9), 50))])
def test_what_the_data_cannot_fix_stays_as_given(image):
    assert widths(image, seeing(4), psf_refine=True) == pytest.approx(geometry.fwhm(seeing(4)), rel=0.02)


@pytest.mark.parametrize(("true", "name"), [(airy(5), "airy"), (seeing(4), "moffat")])
def test_auto_finds_a_profile_without_stars(true, name):
    job = job_for(seen(true)[0], "auto")
    assert job.fitted.options()["psf"].startswith(name)
    value, error = stated(job.psfs[0], "FWHM")
    assert abs(value - geometry.fwhm(true)[0]) < 2.5 * error < 0.2 * value


def test_auto_takes_no_single_blob_for_a_psf():
    y, x = np.mgrid[-60:60, -60:60]
    with pytest.raises(pisdask.InputError, match="too little other detail"):
        pisdask.restore(poisson(20 + 3000 * np.exp(-(y**2 + x**2) / 50)), "auto")


@pytest.mark.slow
def test_auto_starts_from_the_files_optics(cli):
    image = from_array(stack(f"confocal:na=1.2,{OPTICS}")).labelled("zyx")
    spacing = {axis: Size.of(step, "um") for axis, step in zip("zyx", (0.25, 0.1, 0.1), strict=True)}
    channels = (Channel(emission_nm=520, mode="confocal"),)
    meta = image.meta.replace(spacing=spacing, numerical_aperture=1.4, immersion_index=1.515, channels=channels)
    save_image(replace(image, meta=meta), Path("in.ome.zarr").absolute())
    done = cli("psf", "auto", "psf.npy", "--like", "in.ome.zarr")
    assert "from the file's optics" in done.err and "fitted: --psf confocal:" in done.err
    true = model(f"confocal:na=1.2,{OPTICS}")
    assert geometry.fwhm(np.load("psf.npy")) == pytest.approx(geometry.fwhm(true), rel=0.12)


@pytest.mark.slow
def test_nominal_optics_are_refined_unasked_unless_that_is_declined():
    image, nominal = stack(f"widefield:na=1.2,{OPTICS}", (28, 96, 96)), f"widefield:na=1.4,{OPTICS}"
    job = job_for(image, nominal)
    value, error = stated(job.psfs[0], "na")
    assert abs(value - 1.2) < 2 * error < 0.12
    assert "--no-psf-refine" in job.remarks()[0].text
    again = job_for(image, job.fitted.options()["psf"])
    assert not again.fitted.fits and not job_for(image, nominal, psf_refine=False).fitted.fits
    np.testing.assert_array_equal(again.psfs[0].kernel, job.psfs[0].kernel)


@pytest.mark.slow
def test_a_cone_that_stays_too_wide_is_named():
    tuned = calibrated(stack(f"widefield:na=1.15,{OPTICS}", (28, 96, 96)), f"widefield:na=1.4,spherical=0,{OPTICS}")
    assert "cone looks too wide" in tuned.warnings[0]


@pytest.mark.parametrize("nanometers", [-40, 0, 40])
@pytest.mark.slow
def test_an_aberration_is_found_with_its_sign(nanometers):
    image = stack(f"confocal:na=1.3,spherical={nanometers}nm,{OPTICS}", (32, 80, 80))
    assert stated(job_for(image, f"confocal:na=1.3,{OPTICS}").psfs[0], "spherical")[0] == pytest.approx(
        nanometers, abs=16
    )


@pytest.mark.parametrize(
    ("name", "key", "true", "given"),
    [("light-sheet:na=1.1", "thickness", 0.8, 2), ("confocal:na=1.3", "pinhole", 2.5, 1)],
)
@pytest.mark.slow
def test_a_sheet_and_a_pinhole_move_towards_the_truth(name, key, true, given):
    image = stack(f"{name},{key}={true},{OPTICS}", (32, 80, 80))
    value, error = stated(job_for(image, f"{name},{key}={given},{OPTICS}").psfs[0], key)
    assert abs(np.log(value / true)) < 0.6 * abs(np.log(given / true)) and error < value


def test_an_aberration_lowers_the_peak_as_marechal_says():
    spec = "widefield:na=0.3,ni=1,wavelength=500nm,pixel=2,0.2,0.2um,spherical="
    plain, aberrated = (model(f"{spec}{own}nm") for own in (0, 30))
    assert aberrated.max() / plain.max() == pytest.approx(np.exp(-((2 * np.pi * 30 / 500) ** 2)), abs=0.02)
    np.testing.assert_allclose(model(f"{spec}-30nm").sum((1, 2)), aberrated.sum((1, 2))[::-1], rtol=0.02)


@pytest.mark.parametrize(("radius", "word"), [(3.7, "narrow"), (6.5, "wide")])
@pytest.mark.slow
def test_any_run_warns_of_a_wrong_width_and_stays_near_richardson_lucy(radius, word):
    counts, truth = seen(airy(5))
    with pytest.warns(pisdask.PisdaskWarning, match=f"looks too {word}") as told:
        result = pisdask.restore(counts, airy(radius))
    assert float(re.search(r"--psf-stretch ([\d.]+)", str(told[0].message))[1]) == pytest.approx(5 / radius, rel=0.06)
    padded = np.pad(counts, 20, "reflect")
    peers = (richardson_lucy(padded, airy(radius), n, clip=False)[20:-20, 20:-20] for n in (5, 12, 30, 80))
    assert decibels(np.sqrt(result), np.sqrt(truth)) > max(decibels(np.sqrt(own), np.sqrt(truth)) for own in peers) - 1


@pytest.mark.slow
def test_the_softening_under_too_wide_a_psf_is_printed_and_leaves_no_seams():
    counts = seen(airy(5))[0]
    with pytest.warns(pisdask.PisdaskWarning, match="too wide"):
        whole = pisdask.measure(counts, airy(6.5), layers=())
    printed = {name: value for name, value in whole.settings.items() if name not in ("psf", "tile", "halo")}
    tiled, plain = (pisdask.restore(counts, airy(6.5), **printed | own) for own in ({"tile": 70}, {"softening": 0}))
    assert np.abs(whole.image - tiled).max() < 1e-3 * tiled.max() < np.abs(whole.image - plain).max() / 10


def test_an_exact_psf_of_single_pixel_stars_gets_no_warning():
    scene = (np.random.default_rng(0).random((150, 150)) < 0.003) * 1e6
    assert not calibrated(poisson(blurred(scene, seeing(4)) + 50), seeing(4)).warnings


@pytest.mark.parametrize("psf", ["airy:radius=6.5", "psf.npy"])
@pytest.mark.slow
def test_a_fit_is_stored_printed_and_given_back(cli, restore_cli, psf, monkeypatch):
    np.save("in.npy", seen(airy(5), (140, 140))[0])
    np.save("psf.npy", airy(6.5))
    job = ["--psf", psf, *flags(FIXED | {"iterations": 4})]
    first = restore_cli("in.npy", "a.npy", *job, "--psf-refine")
    printed = shlex.split(re.search("fitted: (.*)", first.err)[1])
    assert printed[1:] == list(first.json["psf_fitted"].values())
    assert "looks too" not in restore_cli("in.npy", "b.npy", *printed, *job[2 * (printed[0] == "--psf") :]).err
    np.testing.assert_array_equal(np.load("a.npy"), np.load("b.npy"))
    assert cli("psf", psf, "fitted.npy", "--like", "in.npy", "--psf-refine").err.count(printed[1]) == 1
    monkeypatch.setattr("pisdask.inputs.fitted_psfs.refined", None)  # what is stored needs no second fit
    assert restore_cli("in.npy", "a.npy", *job, "--psf-refine").json["psf_fitted"] == first.json["psf_fitted"]
    restore_cli("in.npy", "a.npy", *job).refused("the PSF")
    assert cli("report", "a.npy").code == 0
    assert "refined on the image" in html.unescape(Path("a.npy.html").read_text())


@pytest.mark.slow
def test_a_batch_fits_one_psf(cli, scheduler, tmp_path):
    for seed, name in enumerate("ab"):
        save_zarr(f"in/{name}.zarr", seen(airy(5), (140, 140), seed)[0])
    keys = {"input": "in/*.zarr", "output": "out/{name}.npy", "psf": "auto", "scheduler": scheduler}
    (tmp_path / "p.toml").write_text("".join(f'{key} = "{value}"\n' for key, value in keys.items()))
    run = "run", "p.toml", "--tune-once", "--json", *flags(FIXED | {"iterations": 4})
    assert len(cli(*run).json["jobs"]) == 2
    save_zarr("in/c.zarr", seen(airy(5.5), (140, 140), 2)[0])
    (spec,) = {job["psf_fitted"]["psf"] for job in cli(*run).json["jobs"]}
    assert geometry.fwhm(model(spec))[0] == pytest.approx(geometry.fwhm(airy(5))[0], rel=0.06)


@pytest.mark.parametrize(
    ("words", "needed"),
    [
        (["--psf", "auto", "--psf-stretch", "1.1"], "not auto"),
        (["--psf", "gaussian:sigma=2", "--psf-stretch", "1,1"], "as in 1.1"),
        (["--psf", "gaussian:sigma=2", "--psf-stretch", "1x1x1"], "2-D PSF"),
        (["--psf", "gaussian:sigma=2", "--psf-stretch", "1", "--psf-stretch", "2"], "one per channel"),
        (["--psf", f"widefield:na=1.4,spherical=40,{OPTICS}"], "add nm"),
    ],
)
def test_bad_stretches_and_aberrations_are_refused(cli, words, needed):
    np.save("in.npy", np.ones((5, 20, 20)))
    cli("restore", "in.npy", "out.npy", *words, "--axes", "zyx").refused(needed)
