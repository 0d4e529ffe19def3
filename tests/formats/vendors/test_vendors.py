import pickle
import sys
from functools import partial

import h5py
import hdf5plugin
import liffile
import makers
import mrc
import nd2
import numpy as np
import pytest
from fields import FIXED, flags, load_zarr

import pisdask
from pisdask import InputError, PisdaskWarning
from pisdask.formats.opening import open_image
from pisdask.images.image import Selection
from pisdask.pipeline.batch import expand

DATA = np.random.default_rng(0).integers(1, 2**16, (2, 3, 2, 4, 18, 20)).astype("u2")
WRITERS = makers.WRITERS | {
    ".zstd0.czi": partial(makers.write_czi, compression="zstd0:ExplicitLevel=1"),
    ".zstd1.czi": partial(makers.write_czi, compression="zstd1:ExplicitLevel=1;PreProcess=HiLoByteUnpack"),
    ".lz4.ims": partial(makers.write_ims, **hdf5plugin.LZ4()),
    ".zlib.nd2": partial(makers.write_nd2, packed=True),
}
PART = np.s_[1:3, 1:2, 1:4, 2:7, 11:20]


@pytest.fixture(params=WRITERS)
def path(request, tmp_path):
    WRITERS[request.param](path := tmp_path / f"in{request.param}", DATA)
    return path


def test_each_position_is_an_image_with_its_optics(path):
    with pytest.raises(InputError, match=r"holds 2 images.*3 x \d x \d x 18 x 20"):
        open_image(path)
    for number, expected in enumerate(DATA):
        image = pickle.loads(pickle.dumps(open_image(path, Selection(series=str(number)))))
        assert (image.axes, image.dtype) == (tuple("tczyx"), DATA.dtype)
        np.testing.assert_array_equal(image.read(), expected)
        np.testing.assert_array_equal(image.read(PART), expected[PART])
    meta = image.meta
    assert {axis: meta.spacing[axis].value for axis in "zyx"} == pytest.approx(makers.STEPS)
    assert (meta.numerical_aperture, meta.immersion_index) == (makers.APERTURE, makers.OIL)
    assert [channel.emission_nm for channel in meta.channels] == [520, 610]
    assert path.suffix == ".czi" or meta.origin["x"] == pytest.approx(makers.APART)  # its writer notes no stage
    items = expand({"input": str(path), "output": "{name}.zarr", "psf": "widefield"})
    assert [(item.settings.series, item.output[-7:]) for item in items] == [("0", "_0.zarr"), ("1", "_1.zarr")]


def test_the_files_made_here_are_what_their_libraries_read(tmp_path):
    makers.write_nd2(tmp_path / "a.nd2", DATA)
    makers.write_lif(tmp_path / "a.lif", DATA)
    for found in (nd2.imread(tmp_path / "a.nd2"), liffile.imread(tmp_path / "a.lif")):
        np.testing.assert_array_equal(found, DATA.transpose(1, 0, 3, 2, 4, 5))


def test_a_cut_file_gives_the_right_pixels_or_is_refused(path):
    content, refusals = path.read_bytes(), []
    for length in (*np.linspace(100, len(content) - 1, 9).astype(int), int(0.55 * len(content))):
        path.write_bytes(content[:length])
        try:
            image = open_image(path, Selection(series="1"))
        except InputError as error:
            refusals.append(str(error))
        else:
            np.testing.assert_array_equal(image.read(), DATA[1])
    assert len(refusals) >= 8
    assert all("cut short" in refusal for refusal in refusals), refusals


@pytest.mark.parametrize(
    "write", [partial(makers.write_nd2, frames=2 * 2 * 4 + 1), partial(makers.write_lif, stored=DATA.nbytes - 9)]
)
def test_a_stopped_acquisition_gives_its_whole_time_points(tmp_path, write):
    write(tmp_path / "in", DATA)
    with pytest.warns(PisdaskWarning, match="holds 2 of the 3 planned steps along t"):
        np.testing.assert_array_equal(open_image(tmp_path / "in[1]").read(), DATA[1, :2])


@pytest.mark.parametrize(("left", "fused", "images"), [(20, True, 1), (15, True, 1), (15, False, 2), (23, True, 2)])
def test_czi_tiles_are_one_image_only_if_they_are_stitched(tmp_path, left, fused, images):
    czi, scene = makers.zeiss_library(), DATA.reshape(-1, 60)[:18]
    second = scene[:, left : left + 20] + (not fused)
    with czi.create_czi(path := str(tmp_path / "in.czi")) as file:
        file.write(scene[:, :20], (0, 0))
        file.write(second, (left, 0))
    with czi.open_czi(path) as file:
        whole = file.read()[..., 0]
    assert len(expand({"input": path, "output": "{name}.zarr", "psf": "delta"})) == images
    np.testing.assert_array_equal(open_image(path + "[stitched]" * (images > 1)).read(), whole)
    if images > 1:
        np.testing.assert_array_equal(open_image(path + "[0]").read(), scene[:, :20])
        np.testing.assert_array_equal(open_image(path + "[tile1]").read(), second)


def test_czi_colours_are_channels_and_absent_planes_are_named(tmp_path):
    blue_first = DATA.reshape(-1, 20, 3)[:18]
    with makers.zeiss_library().create_czi(str(tmp_path / "in.czi")) as file:
        for t, z in ((0, 0), (0, 1), (1, 0)):
            file.write(blue_first, plane={"T": t, "Z": z})
    with pytest.warns(PisdaskWarning, match="nothing for 1 of"):
        values = open_image(tmp_path / "in.czi").read()
    np.testing.assert_array_equal(values[1, :, 0], np.moveaxis(blue_first[..., ::-1], -1, 0))
    assert not values[1, :, 1].any()


def test_a_leica_cameras_padded_colours_are_channels(tmp_path):
    rows = DATA.reshape(-1, 20, 3)[:18]
    dimensions = [(1, 19, 0.1, 6), (2, 18, 0.1, 120)]
    makers.write_lif_block(path := tmp_path / "in.lif", rows.tobytes(), dimensions, [(3, 0), (2, 2), (1, 4)])
    expected = np.moveaxis(rows[:, :19, ::-1], -1, 0)
    np.testing.assert_array_equal(open_image(path).read(), expected)
    np.testing.assert_array_equal(open_image(path).read(part := np.s_[0:1, 2:5, 3:19]), expected[part])


def test_pixels_are_read_even_if_the_optics_cannot_be(tmp_path):
    makers.write_nd2(path := tmp_path / "in.nd2", DATA[:1])
    path.write_bytes(path.read_bytes().replace(*(word.encode("utf-16-le") for word in ("bCalibrated", "bSomethingX"))))
    with pytest.warns(PisdaskWarning, match="optics and pixel sizes .* cannot be read"):
        np.testing.assert_array_equal(open_image(path).read(), DATA[0])


def test_a_file_that_is_still_open_lets_the_command_end_quietly(shell, tmp_path):
    makers.write_ims(tmp_path / "in.ims", DATA[:1])
    assert shell("convert", "in.ims", "out.npy", "--quiet").err == ""
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), DATA[0])


def test_workers_read_every_format_with_only_the_models_name(cli, scheduler, tmp_path):
    counts = np.random.default_rng(0).poisson(30, (1, 1, 1, 4, 18, 20)).astype("u2")
    for ending, write in makers.WRITERS.items():
        write(tmp_path / f"in-{ending[1:]}{ending}", counts)
    (tmp_path / "job.toml").write_text('input = "in-*"\noutput = "{name}.zarr"\npsf = "confocal"')
    outcome = cli("run", "job.toml", "--scheduler", scheduler, *flags(FIXED))
    assert (
        outcome.err.count("NA 1.35, immersion 1.515") == outcome.err.count("with na=1.35,ni=1.515,wavelength=520") == 5
    )
    typed = "confocal:na=1.35,ni=1.515,wavelength=520,pixel=0.3,0.1,0.1um"
    expected = pisdask.restore(counts[0, 0, 0], typed, **FIXED)
    for ending in makers.WRITERS:
        np.testing.assert_allclose(load_zarr(tmp_path / f"in-{ending[1:]}.zarr"), expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("ending", "module"),
    {".czi": "czifile", ".dv": "mrc.lenses", ".ims": "h5py", ".lif": "liffile", ".nd2": "nd2"}.items(),
)
def test_without_its_library_the_error_gives_the_command(cli, tmp_path, monkeypatch, ending, module):
    makers.WRITERS[ending](tmp_path / "in", DATA)
    monkeypatch.setitem(sys.modules, module, None)
    cli("info", "in").refused('pip install "pisdask[microscopes]"')


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.n5/attributes.json", b'{"n5": "2.5.1"}', ("N5", "Fiji")),
        ("a.oir", b"OLYMPUSRAWFORMAT", ("Olympus", "bioformats2raw")),
        ("a.vsi", b"II*\0", ("preview", "bioformats2raw")),
        ("a.ome", b"<OME xmlns='urn:ome'/>", ("bfconvert",)),
        ("a.h5", None, ("HDF5", "bioformats2raw")),
    ],
)
def test_an_unread_format_names_a_converter(cli, tmp_path, name, content, words):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_bytes(content) if content else h5py.File(tmp_path / name, "w").close()
    cli("convert", name.partition("/")[0], "out.zarr").refused(*words)


def zeiss(path):
    with makers.zeiss_library().open_czi(str(path)) as file:
        return file.read()[..., 0]


@pytest.mark.parametrize(
    ("name", "library", "optics"),
    [
        ("zstack.nd2", nd2.imread, "NA 0.75, immersion 1; FITC BP: spinning-disk, excitation 488 nm"),
        (
            "toxo.dv",
            lambda path: mrc.imread(str(path))[..., ::-1, :],
            "NA 1.35, immersion 1.515; 525 nm: emission 525 nm",
        ),
        ("plane.czi", zeiss, "NA 0.8, immersion 1; Bright: transmitted"),
        *((f"sweep.lif[{i}]", partial(liffile.imread, image=i), "NA 1.3, immersion 1.46") for i in range(3)),
    ],
)
def test_real_files_convert_to_what_their_libraries_read(cli, samples, tmp_path, name, library, optics):
    assert cli("convert", samples / "vendor" / name, "out.ome.zarr").code == 0
    expected = library(samples / "vendor" / name.partition("[")[0])
    np.testing.assert_array_equal(load_zarr(tmp_path / "out.ome.zarr/0"), expected, strict=True)
    assert optics in cli("info", "out.ome.zarr", "--json").json["optics"]
