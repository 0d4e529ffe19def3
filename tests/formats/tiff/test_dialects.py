"""TIFF files of programs that write no OME-XML."""

import struct

import numpy as np
import pytest
import tifffile

from pisdask import InputError, PisdaskWarning
from pisdask.formats.opening import open_image

PAGES = np.random.default_rng(0).integers(1, 2**15, (24, 18, 20)).astype("u2")


def steps(image):
    return {axis: image.meta.step(axis).value for axis in image.meta.spacing}


def test_a_real_lsm_file(cli, samples):
    facts = cli("info", samples / "vendor/plane.lsm", "--json").json
    assert [size["value"] for size in facts["pixel_size"].values()] == pytest.approx([0.6918882] * 2)
    assert facts["optics"] == (
        "EC Plan-Neofluar 40x/1.30 Oil DIC M27, NA 1.3, immersion 1.515; "
        "Alexa Fluor 568: confocal, excitation 561 nm, emission 601.1 nm, pinhole 38.5 µm"
    )


def test_a_real_scanimage_file(samples):
    image = open_image(path := samples / "vendor/scanimage.tif")
    np.testing.assert_array_equal(image.read(), tifffile.imread(path))
    assert (image.axes, steps(image)) == (tuple("tyx"), {"t": pytest.approx(1 / 8.13802083)})
    assert ([own.name for own in image.meta.channels], image.meta.stage_um["z"]) == (["Channel 2"], -3374.8)


def scanimage(path, pages=PAGES, first=1, **settings):
    settings = {"hChannels_channelSave": "[1;3]", "hRoiManager_scanFrameRate": 30} | settings
    text = "\n".join(f"SI.{name.replace('_', '.')} = {value}" for name, value in settings.items())
    with tifffile.TiffWriter(path, bigtiff=True) as file:
        for number, page in enumerate(pages):
            frame = f"frameNumberAcquisition = {first + number // 2}"
            file.write(page, software=text, description=frame, metadata=None, contiguous=False)
    return open_image(path)


def test_a_scanimage_stack_of_averaged_frames(tmp_path):
    stack = {"hStackManager_numSlices": 6, "hStackManager_framesPerSlice": 8, "hScan2D_logAverageFactor": 4}
    field = {"hStackManager_stackZStepSize": -2, "hRoiManager_imagingFovUm": "[-5 -9;5 -9;5 9;-5 9]"}
    image = scanimage(tmp_path / "in.tif", **stack, **field)
    assert (image.axes, steps(image)) == (tuple("tczyx"), {"z": -2, "y": 1, "x": 0.5})
    np.testing.assert_array_equal(image.read(), PAGES.reshape(6, 2, 2, 18, 20).transpose(1, 2, 0, 3, 4))


def test_scanimage_volumes_lose_the_frames_of_the_flyback(tmp_path):
    fast = {"hFastZ_enable": "true", "hStackManager_numSlices": 3, "hFastZ_numDiscardFlybackFrames": 1}
    expected = PAGES.reshape(3, 4, 2, 18, 20)[:, :3].swapaxes(1, 2)
    image = scanimage(tmp_path / "in.tif", **fast)
    np.testing.assert_array_equal(image.read(), expected)
    np.testing.assert_array_equal(image.read(part := np.s_[1:3, 1:2, 0:2, 3:9, 5:6]), expected[part])
    assert steps(image) == {"t": pytest.approx(4 / 30)}
    with pytest.warns(PisdaskWarning, match="begins or ends within a stack; 2 of 3"):
        np.testing.assert_array_equal(scanimage(tmp_path / "later.tif", PAGES[4:], 3, **fast).read(), expected[1:])


def test_scanimage_3_interleaves_its_channels(tmp_path):
    settings = {"savingChannel1": 1, "savingChannel2": 1, "numberOfZSlices": 12, "zStepSize": 1.5}
    settings |= {"numberOfFrames": 5, "averaging": 1, "numAvgFramesSave": 5}
    with tifffile.TiffWriter(tmp_path / "in.tif") as file:
        for page in PAGES:
            file.write(page, description="\r".join(f"state.acq.{k}={v}" for k, v in settings.items()), metadata=None)
    image = open_image(tmp_path / "in.tif")
    assert (image.axes, steps(image)) == (tuple("czyx"), {"z": 1.5})
    np.testing.assert_array_equal(image.read(), PAGES.reshape(12, 2, 18, 20).swapaxes(0, 1))


def write_stk(path, planes, distance, unit):
    """One page, with the other planes after it, and then what its tags point to."""
    count, height, width = planes.shape
    content, tags = bytearray(b"II*\0\0\0\0\0" + planes.tobytes()), []

    def placed(data):
        content.extend(data)
        return len(content) - len(data)

    name = placed(struct.pack("<I", len(unit) + 1) + unit + b"\0")
    fields = (3, 1, 4, placed(struct.pack("<2I", 160, 1000)), 5, placed(struct.pack("<2I", 170, 1000)), 6, name)
    each = (struct.pack("<2i4I", distance, 1000, *[2455000, 500 * n] * 2) for n in range(count))
    plain = {256: width, 257: height, 258: 16, 262: 1, 273: 8, 278: height, 279: planes[0].nbytes}
    tags += [(code, 4, 1, value) for code, value in plain.items()]
    tags += [(33628, 4, 4, placed(struct.pack("<8I", *fields))), (33629, 5, count, placed(b"".join(each)))]
    tags += [(33630, 5, count, placed(struct.pack("<2I", 525, 1) * count))]
    table = placed(struct.pack("<H", len(tags)) + b"".join(struct.pack("<HHII", *tag) for tag in tags) + bytes(4))
    struct.pack_into("<I", content, 4, table)
    path.write_bytes(content)
    return open_image(path)


@pytest.mark.parametrize(
    ("distance", "unit", "expected"),
    [
        (300, b"um", {"z": 0.3, "y": 0.17, "x": 0.16}),
        (-300, b"pixel", {"z": -0.3}),
        (0, b"nm", {"t": 0.5, "y": 1.7e-4, "x": 1.6e-4}),
    ],
)
def test_metamorph_stacks(tmp_path, distance, unit, expected):
    image = write_stk(tmp_path / "in.stk", PAGES, distance, unit)
    np.testing.assert_array_equal(image.read(), PAGES)
    assert (steps(image), image.meta.channels[0].emission_nm) == (pytest.approx(expected), 525)


def test_metamorphs_later_files(tmp_path):
    fields = {"spatial-calibration-x": 0.2, "spatial-calibration-y": 0.2, "_MagNA_": 1.4, "stage-position-x": 7.0}
    text = "".join(f'<prop id="{name}" type="float" value="{value}"/>' for name, value in fields.items())
    text = f'<MetaData><PlaneInfo>{text}<prop id="spatial-calibration-units" type="string" value="um"/></PlaneInfo>'
    tifffile.imwrite(
        tmp_path / "in.tif", PAGES[0], description=f"{text}</MetaData>", software="MetaSeries", metadata=None
    )
    image = open_image(tmp_path / "in.tif")
    assert (steps(image), image.meta.numerical_aperture, image.meta.origin) == ({"y": 0.2, "x": 0.2}, 1.4, {"x": 7})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"photometric": "miniswhite"}, "0 is white"),
        ({"colormap": np.resize(PAGES, (3, 2**16))}, "palette"),
        ({"extratags": [(274, "H", 1, 3)]}, "turn or mirror"),
    ],
)
def test_tags_that_are_not_applied_are_named(tmp_path, options, words):
    tifffile.imwrite(tmp_path / "in.tif", PAGES[0], **options)
    with pytest.warns(PisdaskWarning, match=words):
        np.testing.assert_array_equal(open_image(tmp_path / "in.tif").read(), PAGES[0])


def test_a_colour_mosaic_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", PAGES[0], photometric="cfa")
    with pytest.raises(InputError, match=r"raw mosaic.*split it"):
        open_image(tmp_path / "in.tif")
