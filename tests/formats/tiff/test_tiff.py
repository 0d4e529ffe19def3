import pickle

import numpy as np
import pytest
import tifffile
from fields import FIXED, P, flags, gaussian, load_zarr, poisson, star, texture

import pisdask
from pisdask.formats.opening import open_image

STACK = np.arange(2 * 3 * 5 * 33 * 47, dtype="u2").reshape(2, 3, 5, 33, 47)
RGB = np.moveaxis(STACK[0, :, 0], 0, -1).astype("u1")
OME = {
    "axes": "TCZYX",
    "PhysicalSizeX": 0.1,
    "PhysicalSizeY": 0.1,
    "PhysicalSizeZ": 300,
    "PhysicalSizeZUnit": "nm",
    "Channel": {"Name": ["DAPI", "α <&> 'tubulin'", '"actin" &amp; co'], "Color": [65535, 16711935, -16776961]},
}
SIZES = {"z": {"value": 300, "unit": "nanometer"}} | {axis: {"value": 0.1, "unit": "micrometer"} for axis in "yx"}


@pytest.mark.parametrize(
    ("data", "options", "axes"),
    [
        (STACK[0, 0, 0], {"byteorder": ">"}, "y x"),
        (STACK[0, 0, 0], {"tile": (16, 16), "compression": "lzw", "bigtiff": True}, "y x"),
        (np.tile(STACK[0, 0, 0], 100), {"compression": "zstd", "rowsperstrip": 33}, "y x"),
        (STACK[0, 0], {"compression": "zlib", "metadata": None}, "dim_0 y x"),
        (RGB, {"photometric": "rgb"}, "y x c"),
        (STACK[0, :, 0], {"photometric": "rgb", "planarconfig": "separate", "tile": (16, 16)}, "c y x"),
        (STACK.swapaxes(1, 2), {"imagej": True, "metadata": {"axes": "TZCYX"}}, "t z c y x"),
        (STACK, {"ome": True, "metadata": {"axes": "TCZYX"}, "compression": "zlib"}, "t c z y x"),
    ],
)
def test_reading_and_writing_match_tifffile(cli, tmp_path, data, options, axes):
    tifffile.imwrite(tmp_path / "in.TIF", data, **options)
    assert cli("info", "in.TIF", "--json").json["axes"] == axes.split()
    for name in ("out.tif", "out.ome.tiff"):
        assert cli("convert", "in.TIF", name).code == 0
        np.testing.assert_array_equal(tifffile.imread(tmp_path / name), data, strict=True)
    box = tuple(slice(n // 3, n) for n in data.shape)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(open_image(tmp_path / "in.TIF"))).read(box), data[box])


def test_a_pyramid_gives_its_finest_level_and_series_are_chosen(cli, tmp_path):
    with tifffile.TiffWriter(tmp_path / "in.ome.tif") as file:
        file.write(STACK[0, 0, 0], subifds=1, tile=(16, 16), metadata={"Name": "left"})
        file.write(STACK[0, 0, 0, ::2, ::2], subfiletype=1, tile=(16, 16))
        file.write(STACK[1, 1, 1, :9], metadata={"Name": "right"})
    cli("info", "in.ome.tif").refused("--series", "left", "right")
    for series, expected in (("0", STACK[0, 0, 0]), ("Right", STACK[1, 1, 1, :9])):
        assert cli("convert", "in.ome.tif", "out.zarr", "--series", series, "--overwrite").code == 0
        np.testing.assert_array_equal(load_zarr(tmp_path / "out.zarr"), expected)


@pytest.mark.parametrize("between", ["a.zarr", "a.ome.zarr", "a.fits"])
def test_sizes_and_channels_survive_other_formats(cli, tmp_path, between):
    tifffile.imwrite(tmp_path / "in.ome.tif", STACK, metadata=OME)
    assert cli("convert", "in.ome.tif", between).code == cli("convert", between, "back.ome.tif").code == 0
    with tifffile.TiffFile(tmp_path / "back.ome.tif") as file:
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
        np.testing.assert_array_equal(file.asarray(), STACK)
    assert [pixels[f"PhysicalSize{name}"] for name in ("X", "XUnit", "Z", "ZUnit")] == [0.1, "µm", 300, "nm"]
    assert {name: [channel[name] for channel in pixels["Channel"]] for name in ("Name", "Color")} == OME["Channel"]
    assert cli("info", between, "--json").json["pixel_size"] == SIZES


def test_imagej_sizes_are_read_and_print_resolution_is_not(cli, tmp_path):
    notes = {"axes": "ZYX", "unit": "um", "spacing": 0.3}
    tifffile.imwrite(tmp_path / "ij.tif", STACK[0, 0], imagej=True, resolution=(10, 10), metadata=notes)
    tifffile.imwrite(tmp_path / "print.tif", STACK[0, 0, 0], resolution=(72, 72))
    assert cli("info", "ij.tif", "--json").json["pixel_size"] == SIZES | {"z": {"value": 0.3, "unit": "micrometer"}}
    assert cli("convert", "print.tif", "out.ome.zarr").code == 0
    assert cli("info", "out.ome.zarr", "--json").json["pixel_size"] == {}


@pytest.mark.parametrize("options", [{}, {"compression": "zlib"}])
def test_a_cut_file_is_refused(cli, tmp_path, options):
    tifffile.imwrite(tmp_path / "in.tif", STACK[0, 0, 0], **options)
    (tmp_path / "in.tif").write_bytes((tmp_path / "in.tif").read_bytes()[:-100])
    cli("convert", "in.tif", "out.zarr").refused("cut short")


def test_z_is_deconvolved_and_channels_are_not(restore_cli, tmp_path):
    image, psfs = poisson(texture((9, 2, 30, 34), 200) + 5), [gaussian(1, 1, 1), gaussian(1, 1.5, 1.5)]
    notes = {"axes": "ZCYX", "unit": "um", "spacing": 0.3}
    tifffile.imwrite(tmp_path / "in.tif", image, imagej=True, resolution=(10, 10), metadata=notes)
    for channel, psf in enumerate(psfs):
        tifffile.imwrite(tmp_path / f"{channel}.tif", psf)
    job = ["--psf", "0.tif", "--psf", "1.tif", *flags(FIXED | {"iterations": [10, 20]})]
    assert restore_cli("in.tif", "out.ome.tif", *job).json["settings"]["iterations"] == [10, 20]
    assert "written as czyx" in restore_cli("in.tif", "out.ome.zarr", *job).err
    for channel, psf in enumerate(psfs):
        expected = pisdask.restore(image[:, channel], psf, **FIXED | {"iterations": 10 + 10 * channel})
        np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.ome.tif")[:, channel], expected)
        np.testing.assert_array_equal(load_zarr(tmp_path / "out.ome.zarr/0")[channel], expected)
    assert open_image(tmp_path / "out.ome.tif").meta.spacing == open_image(tmp_path / "in.tif").meta.spacing


def test_colours_are_restored_apart_with_one_mask(restore_cli, tmp_path):
    image = np.stack([poisson(star(flux, 5)) for flux in (1e3, 2e3, 3e3)], -1).astype("u1")
    mask = np.zeros((64, 64), "u1")
    image[10, 10], mask[10, 10] = 255, 1
    tifffile.imwrite(tmp_path / "in.tif", image, photometric="rgb")
    tifffile.imwrite(tmp_path / "mask.tif", mask)
    np.save(tmp_path / "psf.npy", P)
    assert restore_cli("in.tif", "out.tif", "--psf", "psf.npy", "--mask", "mask.tif", *flags(FIXED)).code == 0
    result = tifffile.imread(tmp_path / "out.tif")
    np.testing.assert_array_equal(result[..., 1], pisdask.restore(image[..., 1], P, mask=mask, **FIXED))
    assert result[10, 10].max() < 8
