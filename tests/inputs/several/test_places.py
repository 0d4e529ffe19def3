import numpy as np
import pytest
import tifffile
import zarr
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from exposures import Spots, column, job_of, layers_of, pixels, save_exposure, scan, sky_wcs
from fields import gaussian, poisson, rms

from pisdask import InputError
from pisdask.psf import geometry

PSF = gaussian(1.5, 1.5)
CENTRE = (150.0, 40.0)
SPOTS = Spots.scattered((200, 200), 110)
REFERENCE = sky_wcs(CENTRE, shape=(200, 200))


def misfit(job, sigma=1.5):
    """Of the combined image around the scene, at the places that its own WCS says."""
    layers, world = layers_of(job), WCS(fits.Header.fromstring(job.mosaic.image.meta.fits_header))
    points = np.array(REFERENCE.world_to_pixel(world.pixel_to_world(*np.indices(layers["data"].shape)[::-1])))[::-1]
    truth = SPOTS.at(np.moveaxis(points, 0, -1), sigma) + 50
    return rms(((layers["data"] - truth) / layers["error"] / np.sqrt(truth / 50))[layers["coverage"] > 0.99])


def on_sky(folder, worlds, **cards):
    return [
        save_exposure(folder / f"{n}.fits", SPOTS, REFERENCE, own, 1.5, seed=n, **cards) for n, own in enumerate(worlds)
    ]


@pytest.mark.parametrize("options", [{}, {"oversample": 2}])
def test_turned_and_distorted_exposures_meet_on_the_first_ones_grid(tmp_path, options):
    galactic = SkyCoord(150.002, 40.001, unit="deg").galactic
    worlds = [sky_wcs(CENTRE, 0, 1e-4), sky_wcs((150.004, 39.998), 4, -2e-4), sky_wcs((149.998, 40.002), 180)]
    worlds += [sky_wcs((galactic.l.deg, galactic.b.deg), -88, frame=("GLON", "GLAT"))]
    fine = options.get("oversample", 1)
    job = job_of(on_sky(tmp_path, worlds), gaussian(1.5 * fine, 1.5 * fine), **options)
    assert misfit(job) < 1.2
    assert np.abs(column(job, "shift")).max() < 0.03 * fine
    assert "A_2_0" in job.mosaic.image.meta.fits_header
    assert column(job, "offset")[0] % 1 == pytest.approx([(fine - 1) / 2] * 2)
    assert job.mosaic.image.meta.spacing["x"].value == pytest.approx(1 / fine)


def test_a_wide_mosaic_drops_the_distortion_of_its_first_image(tmp_path):
    worlds = [sky_wcs((150 + step, 40), 0, 2e-4) for step in (-0.014, 0.014)]
    job = job_of(on_sky(tmp_path, worlds), PSF)
    assert "A_2_0" not in job.mosaic.image.meta.fits_header
    assert misfit(job) < 1.2


@pytest.mark.parametrize("name", ["grid.fits", "grid.head"])
def test_a_header_names_another_grid(tmp_path, name):
    hdu = fits.PrimaryHDU(np.zeros((70, 90), "u1"), sky_wcs(CENTRE, 35, shape=(70, 90)).to_header())
    hdu.writeto(tmp_path / name) if name.endswith("fits") else hdu.header.totextfile(tmp_path / name)
    job = job_of(on_sky(tmp_path, [sky_wcs(CENTRE), sky_wcs(CENTRE, 7)]), PSF, grid=tmp_path / name)
    assert (job.mosaic.image.shape, misfit(job) < 1.2) == ((70, 90), True)
    assert WCS(fits.Header.fromstring(job.mosaic.image.meta.fits_header)).wcs.compare(WCS(hdu.header).wcs, 1, 1e-9)


@pytest.mark.parametrize(
    ("other", "cards", "words"),
    [
        ((150.2, 40), {}, "1.fits does not overlap 0.fits"),
        ((330, -40), {}, "1.fits lies too far"),
        (CENTRE, {"FILTER": "r"}, r"bands \(FILTER\): 0.fits has g, and 1.fits has r"),
        (CENTRE, {"BUNIT": "MJy/sr"}, "units: 0.fits has electrons/s, and 1.fits has MJy/sr"),
        (CENTRE, {"CTYPE1": "", "CTYPE2": ""}, "1.fits has no celestial WCS"),
    ],
)
def test_images_that_do_not_belong_together_are_refused(tmp_path, other, cards, words):
    first = save_exposure(tmp_path / "0.fits", SPOTS, REFERENCE, sky_wcs(CENTRE), 1.5, FILTER="g", BUNIT="electrons/s")
    fits.writeto(tmp_path / "1.fits", fits.getdata(first), fits.Header({**sky_wcs(other).to_header(), **cards}))
    with pytest.raises(InputError, match=words):
        job_of([first, tmp_path / "1.fits"], PSF)


@pytest.mark.parametrize("units", [("ADU", "count"), ("ELECTRONS/S", "e-/s"), ("electron / s", "electrons/sec")])
def test_two_spellings_of_a_unit_agree(tmp_path, units):
    files = [
        save_exposure(tmp_path / f"{n}.fits", SPOTS, REFERENCE, sky_wcs(CENTRE), 1.5, seed=n, BUNIT=own)
        for n, own in enumerate(units)
    ]
    assert job_of(files, PSF).mosaic.image.meta.unit == units[0]


def save_fields(folder, fields, places=None):
    for n, field in enumerate(fields):
        meta = {"axes": "YX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}
        meta |= {} if places is None else {"Plane": {"PositionY": [places[n][0]], "PositionX": [places[n][1]]}}
        tifffile.imwrite(folder / f"f{n}.ome.tif", field, metadata=meta)
    return str(folder / "f*.tif")


@pytest.mark.parametrize("turn", [np.eye(2), np.diag([1, -1]), np.array([[0, -1], [1, 0]])])
def test_a_stage_places_fields_whichever_way_it_runs(tmp_path, turn):
    fields, stated, true, _ = scan(2, 2)
    job = job_of(save_fields(tmp_path, fields, (stated @ turn.T / 2 + [300, -2000]).tolist()), PSF)
    np.testing.assert_allclose(column(job, "offset"), true, atol=0.15)
    assert job.mosaic.image.meta.position_um() == pytest.approx({"y": 300, "x": -2000})


def test_ome_zarr_transforms_place_fields_and_the_origin_follows_the_grid(tmp_path):
    fields, stated, true, _ = scan(2, 2)
    for n, (field, at) in enumerate(zip(fields[::-1], stated[::-1], strict=True)):
        steps = [
            {"type": "scale", "scale": [0.25, 0.25]},
            {"type": "translation", "translation": (at / 4 + 10).tolist()},
        ]
        axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
        levels = [{"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": steps}]}]
        group = zarr.create_group(tmp_path / f"{n}.zarr", attributes={"ome": {"version": "0.5", "multiscales": levels}})
        group.create_array("0", data=field)
    job = job_of(str(tmp_path / "?.zarr"), PSF)
    np.testing.assert_allclose(column(job, "offset")[::-1] - stated[-1], true - true[-1], atol=0.15)
    assert job.mosaic.image.meta.position_um() == pytest.approx({"y": 10, "x": 10})


@pytest.mark.parametrize("way", ["beside", "input", "option", "table", "typed"])
def test_offsets_come_from_fijis_list_a_table_or_the_command(tmp_path, way):
    fields, stated, true, _ = scan(1, 3)
    inputs, path = save_fields(tmp_path, fields), tmp_path / ("TileConfiguration.txt" if way == "beside" else "at.txt")
    lines = [f"f{n}.ome.tif; ; ({x:.1f}, {y:.1f})" for n, (y, x) in enumerate(stated)]
    lines = ["# Define the number of dimensions we are working on", "dim = 2", "", *lines]
    lines = ["x,y", *(f"{x},{y}" for y, x in stated)] if way == "table" else lines
    path.write_text("\r\n".join(lines), "utf-8-sig")
    offsets = {"option": path, "table": path, "typed": [f"{y},{x}" for y, x in stated]}.get(way)
    job = job_of(path if way == "input" else inputs, PSF, offsets=offsets)
    np.testing.assert_allclose(column(job, "offset"), true, atol=0.15)


@pytest.mark.parametrize(
    "text",
    [
        "0 0\n0.5 8\n1 16",
        '"x","y"\n"0","0"\n"8","0.5"\n,\n"16","1"',
        "File name;Y;X\nraw/a 10.npy;1;16\nraw/a 1.npy;0;0\nraw/a 3.npy;9;9\nraw/a 2.npy;0,5;8",
        "  x    y\n  0    0\n  8  0.5\n 16    1",
    ],
)
def test_a_tables_rows_go_to_the_files_that_they_name_or_else_by_their_numbers(tmp_path, text):
    for number in (1, 2, 10):
        np.save(tmp_path / f"a {number}.npy", poisson(np.full((40, 40), 9), number))
    (tmp_path / "at.csv").write_text(text)
    job = job_of(tmp_path / "a*.npy", PSF, offsets=tmp_path / "at.csv", keep_positions=True)
    found = {row["input"]: row["offset"] for row in job.origins.rows}
    assert found == {"a 1.npy": [0, 0], "a 2.npy": [0.5, 8], "a 10.npy": [1, 16]}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"offsets": [(0, 0)]}, "1 rows for 2 images"),
        ({"offsets": [(0, 0, 0), (1, 1, 1)]}, "a row of 3 numbers; give y, x"),
        ({"offsets": [(0, 0), (0, np.nan)]}, "a row of numbers"),
        ({"offsets": [(0, 0), (0, 500)]}, "image 1 does not overlap image 0"),
        ({"offsets": "nowhere.txt"}, "cannot be read"),
        ({"affines": [np.eye(2), np.ones((2, 2))]}, "flattens image 1"),
        ({"affines": [np.eye(2), 200 * np.eye(2)]}, "200 times as large"),
        ({"sheet_angle": 30}, "needs a stack"),
        ({"stage_step": 1}, "give --sheet-angle too"),
        ({"oversample": "2,2,2"}, "3 values"),
        ({"mask": [np.zeros((40, 40))] * 3}, "3 values for 2 images"),
        ({"mask": [np.zeros((40, 40)), np.zeros((9, 9))]}, "for image 1, --mask is 9 x 9"),
        ({"ofsets": 1}, "did you mean offsets"),
    ],
)
def test_wrong_options_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        job_of([poisson(np.full((40, 40), 9), n) for n in range(2)], PSF, **options)


@pytest.mark.parametrize(("angle", "axis", "bead"), [(31.8, "x", False), (-45, "y", True)])
def test_a_raw_light_sheet_stack_comes_out_upright(tmp_path, angle, axis, bead):
    shear, sigma = np.eye(3), np.array([1.6, 1.2, 1.2])
    shear["zyx".index(axis), 0] = np.sign(angle) * 0.2 * np.cos(np.radians(angle)) / 0.1
    scene, shape = Spots.scattered((24, 70, 90), 150, (3e3, 2e4)), (24, 40, 48)
    start = -np.minimum(shear[:, 0] - [1, 0, 0], 0) * 23
    raw = poisson(scene.at(pixels(shape) @ shear.T + start, sigma) + 10)
    meta = {"axes": "ZYX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1, "PhysicalSizeZ": 0.2}
    tifffile.imwrite(tmp_path / "raw.ome.tif", raw, metadata=meta)
    point = Spots(np.zeros((1, 3)), np.ones(1), np.zeros(1))
    psf = point.at((pixels((15, 35, 35)) - [7, 17, 17]) @ (shear if bead else np.eye(3)).T, sigma)
    job = job_of(tmp_path / "raw.ome.tif", psf, sheet_angle=angle, scan_axis=axis, psf_oversampling="1,auto,auto")
    layers = layers_of(job)
    truth = scene.seen(layers["data"].shape, start - np.round(start), sigma) + 10
    assert rms(((layers["data"] - truth) / np.sqrt(truth))[layers["coverage"] > 0.99]) < 1.15
    assert job.mosaic.image.meta.spacing["z"].value == pytest.approx(0.2 * abs(np.sin(np.radians(angle))))
    np.testing.assert_allclose(geometry.fwhm(job.psfs[0].kernel), 2.3548 * sigma, rtol=0.03)
