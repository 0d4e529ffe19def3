import json
import shutil

import numpy as np
import pytest
import xarray
import zarr
from fields import FIXED, flags, load_zarr, poisson, save_zarr, texture
from ome_zarr_models import open_ome_zarr

import pisdask
from pisdask.pipeline.tiling import tile

DATA = np.arange(2 * 3 * 40 * 50, dtype="u2").reshape(2, 3, 40, 50)
AXES = [{"name": "c", "type": "channel"}] + [{"name": axis, "type": "space", "unit": "micrometer"} for axis in "zyx"]


def write_ome(group, data=DATA):
    """Its finest level is not called 0."""
    scale = [{"type": "scale", "scale": [1, 0.3, 0.1, 0.1]}, {"type": "translation", "translation": [0, 0, 5, 7]}]
    pyramid = {"axes": AXES, "datasets": [{"path": "full", "coordinateTransformations": scale}]}
    window = {"min": 0, "max": 9, "start": 1, "end": 8}
    omero = {
        "channels": [
            {"label": name, "color": color, "window": window} for name, color in (("a", "00FF00"), ("b", "FF00FF"))
        ]
    }
    if group.metadata.zarr_format == 2:
        group.attrs.update({"multiscales": [pyramid | {"version": "0.4"}], "omero": omero})
        group.create_array("full", data=data)
    else:
        group.attrs["ome"] = {"version": "0.5", "multiscales": [pyramid], "omero": omero}
        group.create_array("full", data=data, dimension_names=list("czyx"))


def converted(cli, tmp_path, *arguments):
    outcome = cli("convert", *arguments, "out.npy")
    assert outcome.code == 0, outcome.err
    values = np.load(tmp_path / "out.npy")
    (tmp_path / "out.npy").unlink()
    return values


@pytest.mark.parametrize(
    "options", [{"zarr_format": 2, "order": "F"}, {"chunks": (1, 1, 10, 10), "shards": (1, 3, 20, 30)}]
)
def test_arrays_plain_and_zipped(cli, tmp_path, options):
    save_zarr(tmp_path / "été 1.ZARR", DATA, **options)
    shutil.make_archive(tmp_path / "contents", "zip", tmp_path / "été 1.ZARR")
    shutil.make_archive(tmp_path / "folder", "zip", tmp_path, "été 1.ZARR")
    for name in ("été 1.ZARR/", "contents.zip", "folder.zip"):
        np.testing.assert_array_equal(converted(cli, tmp_path, name), DATA)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", [2, 3])
def test_xarray_groups(cli, tmp_path, version):
    dims, x = ("band", "time", "y", "x"), ("x", 0.5 * np.arange(50), {"units": "um"})
    xarray.Dataset({"flux": (dims, DATA)}, {"x": x}).to_zarr(tmp_path / "one.zarr", zarr_format=version)
    xarray.Dataset({"flux": (dims, DATA), "error": (dims, DATA + 1)}).to_zarr(
        tmp_path / "two.zarr", zarr_format=version
    )
    facts = cli("info", "one.zarr", "--json").json
    assert (facts["axes"], facts["pixel_size"]) == (list("ctyx"), {"x": {"value": 0.5, "unit": "micrometer"}})
    cli("info", "two.zarr").refused("--series", "flux", "error")
    for arguments in (["two.zarr/error"], ["two.zarr", "--series", "error"]):
        np.testing.assert_array_equal(converted(cli, tmp_path, *arguments), DATA + 1)


@pytest.mark.parametrize("version", [2, 3])
def test_plates_and_bioformats2raw(cli, tmp_path, version):
    plate = zarr.create_group(tmp_path / "plate.zarr", zarr_format=version, attributes={"plate": {}})
    for number, path in enumerate(["A/1/0", "B/2/0"]):
        write_ome(plate.create_group(path), DATA + number)
    shutil.make_archive(tmp_path / "plate", "zip", tmp_path / "plate.zarr")
    cli("info", "plate.zarr").refused("--series", "A/1/0", "B/2/0")
    for arguments in (
        ["plate.zarr/B/2/0"],
        ["plate.zarr/B"],
        ["plate.zip/B/2/0/full"],
        ["plate.zarr", "--series", "B/2/0"],
    ):
        np.testing.assert_array_equal(converted(cli, tmp_path, *arguments), DATA + 1)
    raw = zarr.create_group(tmp_path / "raw.zarr", zarr_format=version, attributes={"bioformats2raw.layout": 3})
    write_ome(raw.create_group("0"))
    raw.create_group("OME")
    xml = '<OME xmlns="urn:ome"><Instrument><Objective LensNA="1.2" Immersion="Water"/></Instrument><Image><Pixels>'
    xml += '<Channel EmissionWavelength="450"/><Channel EmissionWavelength="0.65" EmissionWavelengthUnit="µm"/>'
    (tmp_path / "raw.zarr/OME/METADATA.ome.xml").write_text(xml + "</Pixels></Image></OME>", "utf-8")
    assert cli("psf", "confocal", "from-metadata.npy", "--like", "raw.zarr").code == 0
    assert cli("psf", "confocal:na=1.2,ni=1.333,wavelength=650,pixel=0.3,0.1,0.1um", "typed.npy").code == 0
    np.testing.assert_allclose(np.load(tmp_path / "from-metadata.npy")[1], np.load(tmp_path / "typed.npy"), atol=1e-9)


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_a_restored_ome_zarr_is_a_valid_pyramid(restore_cli, tmp_path, version):
    image = poisson(texture((2, 1, 70, 601), 100) + 5)
    write_ome(zarr.create_group(tmp_path / "in.zarr"), image)
    job = ["--psf", "gaussian:sigma=0.15um", "--region", "10:,:", "--ome-version", version, *flags(FIXED)]
    assert restore_cli("in.zarr", "out.zarr", *job).code == 0
    group = zarr.open_group(tmp_path / "out.zarr", mode="r")
    assert open_ome_zarr(group).ome_zarr_version == version
    notes = group.attrs.get("ome", group.attrs)
    assert [(c["label"], c["color"]) for c in notes["omero"]["channels"]] == [("a", "00FF00"), ("b", "FF00FF")]
    assert notes["multiscales"][0]["axes"] == AXES
    levels = notes["multiscales"][0]["datasets"]
    assert [group[level["path"]].shape[-1] for level in levels] == [601, 301, 151]
    scale, shift = levels[1]["coordinateTransformations"]
    assert (scale["scale"], shift["translation"]) == (
        pytest.approx([1, 0.3, 0.2, 0.2]),
        pytest.approx([0, 0, 6.05, 7.05]),
    )
    np.testing.assert_array_equal(group["0"], pisdask.restore(image, "gaussian:sigma=1.5", region="10:,:", **FIXED))
    np.testing.assert_allclose(
        group["1"][..., :300], group["0"][..., :600].reshape(2, 1, 30, 2, 300, 2).mean((3, 5)), rtol=1e-5
    )


@pytest.mark.parametrize("shape", [(40, 50), (3, 40, 50), (2, 3, 40, 50), (1, 2, 1, 3, 2, 40, 50)])
def test_unnamed_axes_make_valid_ome_zarr(cli, tmp_path, shape):
    values = np.random.default_rng(0).random(shape)
    np.save(tmp_path / "in.npy", values)
    assert cli("convert", "in.npy", "out.ome.zarr").code == 0
    open_ome_zarr(zarr.open_group(tmp_path / "out.ome.zarr", mode="r"))
    np.testing.assert_array_equal(load_zarr(tmp_path / "out.ome.zarr/0"), values.squeeze())


def test_foreign_nan_attributes_stay_valid_json(cli, tmp_path):
    save_zarr(tmp_path / "in.zarr", DATA, zarr_format=2, attributes={"seeing": float("nan")})
    assert cli("convert", "in.zarr", "out.zarr").code == 0
    assert json.loads((tmp_path / "out.zarr/zarr.json").read_text())["attributes"]["seeing"] == "NaN"


def test_convert_replaces_only_its_own_output_and_only_when_asked(cli, tmp_path):
    save_zarr(tmp_path / "in.zarr", DATA)
    for name in ("a.zarr", "a.ome.zarr", "a.fits", "a.tif", "a.npy"):
        assert cli("convert", "in.zarr", name).code == 0
        cli("convert", "in.zarr", name).refused("--overwrite")
        assert cli("convert", "in.zarr", name, "--overwrite", "--region", ":9,:9").code == 0
        assert cli("info", name, "--json").json["shape"] == [2, 3, 9, 9]
    cli("convert", "a.fits", "in.zarr", "--overwrite").refused("already exists")


def test_tiles_without_data_cost_no_solve(monkeypatch):
    solves, solve = [], tile.Solver
    monkeypatch.setattr(tile, "Solver", lambda *arguments: solves.append(1) or solve(*arguments))
    image = np.zeros((64, 256))
    image[:, :64], image[:, 128:] = poisson(np.full((64, 64), 50)), np.nan
    result = pisdask.restore(image, "gaussian:sigma=1", nodata=0, tile=64, **FIXED)
    assert len(solves) == 1
    np.testing.assert_array_equal(result[:, 64:], image[:, 64:])
