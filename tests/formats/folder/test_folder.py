import os
import pickle

import numpy as np
import pytest
import tifffile
from fields import FIXED, flags, load_zarr

import pisdask
from pisdask import InputError, PisdaskWarning
from pisdask.formats.folder.placement import grid_of, positions
from pisdask.formats.opening import open_image
from pisdask.inputs import digests
from pisdask.pipeline.batch import expand

DATA = np.random.default_rng(0).poisson(30, (2, 11, 18, 20)).astype("u2")
DYES, WELLS = ("Alexa_488", "DAPI"), ("B03", "C03")


def write(folder, name="img_ch{c}_z{z}.tif", **options):
    for c, z in np.ndindex(DATA.shape[:2]):
        (path := folder / name.format(c=c, z=z)).parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(path, DATA[c, z], **options)
    return folder


@pytest.mark.parametrize(
    ("name", "axes"),
    [
        (lambda t, c, z: f"Series001_t{t:02}_z{z}_ch{c:02}", "tcz"),
        (lambda t, c, z: f"img_channel{c:03}_position000_time{t:09}_z{z:03}", "tcz"),
        (lambda t, c, z: f"img_{t:09}_{DYES[c]}_{z:03}", "tcz"),
        (lambda t, c, z: f"s_C{c + 1:03}Z{z + 1:03}T{t + 1:03}", "tcz"),
        (lambda t, c, z: f"s_C{c + 1:02}_Z{z:02}_T{t:02}", "tcz"),
        (lambda t, c, z: f"s_T{t:02}_C{c + 2:02}_Z{z:02}", "tcz"),
        (lambda t, c, z: f"exp2_w{c + 1}{DYES[c]}_t{t + 1}_z{z + 1}", "tcz"),
        (lambda t, c, z: f"r01c04f01p{z + 1:02}-ch{c + 1}sk{t + 1}fk1fl1", "tcz"),
        (lambda t, c, z: f"embryoT{t}Z{z} Cy{3 + 2 * c}", "tcz"),
        (lambda t, c, z: f"{(488, 561)[c]}nm/time_{t}_slice-{z}_{(t * 11 + z) * 37 + c}msec", "tcz"),
        (lambda t, c, z: f"C{c + 1}-frame{t}-{z + 1}", ("t", "c", None)),
    ],
)
def test_the_usual_names_place_each_file(name, axes):
    files = [name(*index) + ".tif" for index in np.ndindex(3, 2, 11)]
    assert list(positions(sorted(files))) == [""]
    grid = grid_of(sorted(files), "here")
    assert (grid.axes, grid.shape, grid.files) == (tuple(axes), (3, 2, 11), files)
    assert DYES[1] not in files[-1] or tuple(grid.channels) == DYES


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        (lambda p, z: f"a_s{9 + p}_z{z}", ["s9", "s10"]),
        (lambda p, z: f"Pos{p}/img_{z}", ["Pos0", "Pos1"]),
        (lambda p, z: f"plate_{WELLS[p]}_z{z}", list(WELLS)),
        (lambda p, z: f"C0{2 + p}_z{z}", ["C02", "C03"]),
        (lambda p, z: f"B0{1 + p}_z{z}", ["B01", "B02"]),
        (lambda p, z: f"scan_C0{1 + p}_w{z}", ["C01", "C02"]),
        (lambda p, z: f"tile_x{p}_y0_z{z}", ["x0", "x1"]),
        (lambda p, z: f"{('left', 'right')[p]}_c{z}", ["left", "right"]),
    ],
)
def test_positions_are_separate_images(name, labels):
    files = [[name(p, z) + ".tif" for z in range(3)] for p in range(2)]
    assert list(positions(files[0] + files[1]).items()) == list(zip(labels, files, strict=True))


@pytest.mark.parametrize("options", [{}, {"compression": "zlib"}])
def test_a_folder_is_one_image(tmp_path, options):
    write(tmp_path, imagej=True, resolution=(10, 10), metadata={"unit": "um"}, **options)
    (tmp_path / "._img_ch0_z1.tif").write_text("litter")
    image = pickle.loads(pickle.dumps(open_image(tmp_path)))
    assert (image.axes, [channel.name for channel in image.meta.channels]) == (("c", "z", "y", "x"), ["ch0", "ch1"])
    assert image.meta.spacing["x"].value == 0.1
    np.testing.assert_array_equal(image.read(), DATA)
    np.testing.assert_array_equal(image.read(part := np.s_[1:2, 2:11, 3:9, 5:20]), DATA[part])
    np.testing.assert_array_equal(open_image(tmp_path / "*_ch1_*.tif").read(), DATA[1])
    marks = digests.files(image)
    os.utime(tmp_path / "img_ch1_z7.tif", (0, 0))
    assert digests.files(image)["revisions"] != marks["revisions"]


def test_a_file_may_hold_a_stack(tmp_path):
    for t, stack in enumerate(DATA):
        tifffile.imwrite(tmp_path / f"cell_t{t}.tif", stack, imagej=True, metadata={"axes": "ZYX"})
    assert open_image(tmp_path).axes == ("t", "z", "y", "x")
    np.testing.assert_array_equal(open_image(tmp_path).read(), DATA)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda path: path.unlink(), r"gap.*1 of 22 files are missing \(c 1, z 4\)"),
        (lambda path: [file.unlink() for file in path.parent.glob("*_z4.tif")], r"\(c 0, z 4; c 1, z 4\)"),
        (lambda path: os.truncate(path, 500), "img_ch1_z4.tif is cut short"),
        (lambda path: tifffile.imwrite(path, DATA[0, 0, 1:]), "img_ch1_z4.tif is 17 x 20"),
        (lambda path: tifffile.imwrite(path.with_name("img_ch1_z04.tif"), DATA[0, 0]), "for one plane"),
    ],
)
def test_a_spoilt_set_is_refused(tmp_path, spoil, words):
    spoil(write(tmp_path) / "img_ch1_z4.tif")
    with pytest.raises(InputError, match=words):
        open_image(tmp_path)


def test_what_is_left_out_is_named(tmp_path):
    tifffile.imwrite(write(tmp_path) / "overview.tif", DATA[0, 0, :5])
    with pytest.warns(PisdaskWarning, match="overview.tif"):
        assert open_image(tmp_path).shape == DATA.shape
    with pytest.warns(PisdaskWarning, match="z 0, 2 and so on"):
        np.testing.assert_array_equal(open_image(tmp_path / "*z[02468].tif").read(), DATA[:, :10:2])


def test_a_pattern_is_an_image_to_restore_and_a_batch_to_a_pipeline(cli, restore_cli, tmp_path):
    write(tmp_path / "in", "s{c}_{z}.tif")
    psf = "gaussian:sigma=1,1,1"
    assert restore_cli("in/s1_*.tif", "out.zarr", "--psf", psf, *flags(FIXED)).code == 0
    np.testing.assert_array_equal(load_zarr(tmp_path / "out.zarr"), pisdask.restore(DATA[1], psf, **FIXED))
    cli("convert", "in/s1_*.tif", "in/s1_all.tif").refused("would match")
    cli("convert", "in", "out.npy").refused("2 images", "--series", "s1")
    keys = {"output": "{name}.zarr", "psf": psf}
    assert len(expand(keys | {"input": "in/s1_*.tif"})) == 11
    assert [item.output for item in expand(keys | {"input": "in"})] == ["in_0.zarr", "in_1.zarr"]
