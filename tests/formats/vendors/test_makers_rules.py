"""What the makers' own readers, and Bio-Formats, know of their files."""

import struct

import h5py
import imagecodecs
import makers
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits

from pisdask import PisdaskWarning
from pisdask.formats.opening import open_image
from pisdask.formats.vendors import nd2

DATA = np.random.default_rng(0).integers(1, 2**16, (2, 3, 2, 4, 18, 20)).astype("u2")  # position, t, c, z, y, x
# As Bio-Formats spells them: fastest first, with W for the channel.
SEQUENCES = [
    "ZTWP",
    "WZTP",
    "ZWTP",
    "ZPWT",
    "ZWPT",
    "WZPT",
    "WPTZ",
    "PWTZ",
    "PTWZ",
    "PZWT",
    "PWZT",
    "WPZT",
    "WTPZ",
    "TWPZ",
    "TPWZ",
]


def write_panels(path, data, sequence, order="<", **changes):
    head, (panels, times, channels, _, height, width) = bytearray(1024), data.shape
    fields = {0: ("4i", width, height, data[..., 0, 0].size, 6), 40: ("3f", 0.1, 0.1, 0.3), 96: ("h", -16224)}
    fields |= {160: ("h", 100), 180: ("Hh", times, sequence), 196: ("3h", channels, 520, 610), 880: ("i", panels)}
    for start, (form, *values) in (fields | {int(at[1:]): field for at, field in changes.items()}).items():
        struct.pack_into(order + form, head, start, *values)
    stored = data.transpose(*("PTWZ".index(letter) for letter in SEQUENCES[sequence][::-1]), 4, 5)[..., ::-1, :]
    path.write_bytes(head + stored.astype(f"{order}u2").tobytes())
    return path


@pytest.mark.parametrize("sequence", range(len(SEQUENCES)))
def test_deltavision_panels_are_images_in_any_sequence(tmp_path, sequence):
    path = write_panels(tmp_path / "in.dv", DATA, sequence, "<>"[sequence % 2])
    for number, expected in enumerate(DATA):
        image = open_image(f"{path}[{number}]")
        np.testing.assert_array_equal(image.read(), expected, strict=True)
        np.testing.assert_array_equal(image.read(part := np.s_[1:3, 0:1, 1:4, 2:7, 11:20]), expected[part])


def test_deltavision_keeps_further_times_and_wavelengths_where_its_titles_were(tmp_path):
    data = np.resize(DATA, (1, 3, 7, 2, 18, 20))
    more = {"_180": ("Hh", 2**16 - 1, 2), "_852": ("i", 3), "_676": ("2h", 700, 750)}
    image = open_image(write_panels(tmp_path / "in.dv", data, 2, **more))
    np.testing.assert_array_equal(image.read(), data[0])
    assert [channel.emission_nm for channel in image.meta.channels] == [520, 610, None, None, None, 700, 750]
    titled = open_image(write_panels(tmp_path / "titled.dv", DATA[:1], 2, _880=("4s", b"text")))
    np.testing.assert_array_equal(titled.read(), DATA[0])


def test_nd2_keeps_blue_first(tmp_path):
    blue_first = DATA.reshape(1, 2, 3, -1, 18, 20)
    makers.write_nd2(tmp_path / "in.nd2", blue_first, colour=True)
    image = open_image(tmp_path / "in.nd2")
    assert [channel.color for channel in image.meta.channels] == ["FF0000", "00FF00", "0000FF"]
    np.testing.assert_array_equal(image.read(), blue_first[0, :, ::-1])


def test_each_nd2_channel_has_the_laser_that_was_on_for_it():
    class Filters:
        excitationLambdaNm, emissionLambdaNm = 405, 610

    lines = "Line:1; ExW:405; Power: 9; {}\r\n Line:2; ExW:561; Power: 9; {}\r\n"
    text = f"Plane #1:\r\n{lines.format('On', 'Off')}Plane #2:\r\n{lines.format('Off', 'On')}Plane #3:\r\nNo laser"
    assert [nd2._excitation(Filters, part) for part in nd2._descriptions(text, 3)] == [405, 561, 405]


def test_imaris_channels_may_be_described_from_1(tmp_path):
    makers.write_ims(path := tmp_path / "in.ims", DATA[:1])
    with h5py.File(path, "r+") as file:
        for number in (1, 0):
            file.move(f"DataSetInfo/Channel {number}", f"DataSetInfo/Channel {number + 1}")
    assert [(own.name, own.emission_nm) for own in open_image(path).meta.channels] == [("dye0", 520), ("dye1", 610)]


@pytest.mark.parametrize("shape", [(17, 22), (19, 18)])
def test_a_jpeg_xr_block_of_another_size_is_read_as_zeiss_reads_it(tmp_path, shape):
    czi, plane = makers.zeiss_library(), DATA[0, 0, 0, 0]
    with czi.create_czi(path := str(tmp_path / "in.czi")) as file:
        file.write(plane)
    picture = np.add.outer(np.arange(shape[0]) * 7, np.arange(shape[1]) + 1).astype("u2")
    packed, content = imagecodecs.jpegxr_encode(picture), bytearray((tmp_path / "in.czi").read_bytes())
    assert len(packed) <= plane.nbytes
    content = content.replace(plane.tobytes(), packed.ljust(plane.nbytes, b"\0"))
    for segment, skipped in ((b"ZISRAWSUBBLOCK", 48), (b"ZISRAWDIRECTORY", 160)):
        struct.pack_into("<i", content, content.index(segment) + skipped + 18, 4)  # each entry's compression
    (tmp_path / "in.czi").write_bytes(content)
    with pytest.warns(PisdaskWarning, match="blocks of another size"), czi.open_czi(path) as file:
        np.testing.assert_array_equal(values := open_image(path).read(), file.read()[..., 0])
    np.testing.assert_array_equal(values[:17, :18], picture[:17, :18])


def test_a_leica_pinhole_is_one_size_at_all_wavelengths(samples):
    channels = open_image(samples / "vendor/sweep.lif[0]").meta.channels
    assert len({own.emission_nm for own in channels}) == 20
    assert [own.pinhole_airy * own.emission_nm for own in channels] == pytest.approx(
        [channels[0].pinhole_airy * 555] * 20
    )


def test_a_falling_z_keeps_its_sign_through_every_format(cli, samples):
    source, first, step = f"{samples}/vendor/tile_scan.lif[1]", -0.02035168, -12.45523 / 2
    for target in ("a.ome.tif", "b.fits", "c.npy", "d.zarr"):
        assert cli("convert", source, target).code == 0
        source = target
    assert cli("convert", source, "e.ome.zarr", "--region", "z=1:3").code == 0
    scale, shift = zarr.open("e.ome.zarr").attrs["ome"]["multiscales"][0]["datasets"][0]["coordinateTransformations"]
    assert (scale["scale"][2], shift["translation"][2]) == pytest.approx((step, first + step))
    assert fits.getval("b.fits", "CDELT3") == pytest.approx(step)
    planes = tifffile.xml2dict(tifffile.tiffcomment("a.ome.tif"))["OME"]["Image"]["Pixels"]["Plane"]
    assert [plane["PositionZ"] for plane in planes] == pytest.approx([first, first + step])
    facts = cli("info", "e.ome.zarr", "--json").json
    assert (facts["falling"], facts["pixel_size"]["z"]["value"]) == (["z"], pytest.approx(-step))
