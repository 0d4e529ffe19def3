import numpy as np
import ome_types
import pytest
import tifffile
import zarr
from fields import FIXED, flags, load_zarr

from pisdask import InputError, PisdaskWarning
from pisdask.formats.opening import open_image
from pisdask.images.image import Selection
from pisdask.pipeline.batch import expand

DATA = np.random.default_rng(0).poisson(30, (2, 3, 18, 20)).astype("u2")
SCHEMA = 'xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"'
LENS = '<Objective ID="O" Model="Apo &amp; 60x" LensNA="1.2" NominalMagnification="60" Immersion="Water"/>'


def image_xml(inside, before="", name="cell", channels=1, z='PhysicalSizeZ="0.3"'):
    sizes = f'SizeX="20" SizeY="18" SizeZ="3" SizeC="{channels}" SizeT="1" PhysicalSizeX="0.1" PhysicalSizeY="0.1" {z}'
    return (
        f'<Image Name="{name}">{before}<Pixels DimensionOrder="XYZCT" Type="uint16" {sizes}>{inside}</Pixels></Image>'
    )


def write(path, planes, xml, own=""):
    text = f'<OME {SCHEMA} UUID="urn:uuid:{own}">{xml}</OME>'.encode()
    tifffile.imwrite(path, planes, description=text, metadata=None, photometric="minisblack")
    return path


def write_acquisition(path, **more):
    channels = '<Channel Name="bright"/><Channel Name="GFP" EmissionWavelength="520" PinholeSize="63.44"/>'
    plane = '<Plane TheZ="0" TheC="0" TheT="0" PositionX="1.5" PositionXUnit="mm" PositionY="-20"/>'
    before = '<AcquisitionDate>2024-05-06T07:08:09</AcquisitionDate><ObjectiveSettings ID="O"/>'
    return write(
        path,
        DATA,
        f"<Instrument>{LENS}</Instrument>" + image_xml(f"{channels}<TiffData/>{plane}", before, channels=2, **more),
    )


def jobs(source):
    return [item.settings.series for item in expand({"input": str(source), "output": "{name}.zarr", "psf": "delta"})]


def test_positions_in_a_file_each_are_separate_images(tmp_path):
    data = [f'<TiffData PlaneCount="3"><UUID FileName="pos{p}.ome.tif">urn:uuid:{p}</UUID></TiffData>' for p in (0, 1)]
    xml = "".join(image_xml(own, f'<StageLabel X="{p + 7}"/>', f"cell{p}") for p, own in enumerate(data))
    first, second = (write(tmp_path / f"pos{p}.ome.tif", DATA[p], xml, p) for p in (0, 1))
    np.testing.assert_array_equal(open_image(second).read(), DATA[1])
    np.testing.assert_array_equal(open_image(second, Selection(series="0")).read(), DATA[0])
    np.testing.assert_array_equal(open_image(tmp_path, Selection(series="cell1")).read(), DATA[1])
    assert (jobs(first), jobs(tmp_path / "*.tif")) == (["0", "1"], [None, None])
    first.unlink()
    assert open_image(second).meta.stage_um == {"x": 8}


def test_micro_managers_positions_are_separate_images(cli, samples):
    path = samples / "vendor/positions_MMStack.ome.tif"
    cli("info", path).refused("--series", "Pos0", "Pos1")
    image = open_image(path, Selection(series="Pos1"))
    assert (image.axes, image.meta.origin["x"], jobs(path)) == (("t", "y", "x"), pytest.approx(-58698.95), ["0", "1"])
    np.testing.assert_array_equal(image.read(), tifffile.imread(path)[:, 1])


def test_micro_managers_positions_may_have_a_file_each(samples, tmp_path):
    """Two copies of the sample, whose indices list one position each."""
    path = samples / "vendor/positions_MMStack.ome.tif"
    content, expected = bytearray(path.read_bytes()), tifffile.imread(path)
    at = int.from_bytes(content[12:16], "little") + 4
    index = np.frombuffer(bytes(content), "<u4", 100, at + 4).reshape(20, 5)
    files = [tmp_path / f"181003_multi_pos_time_course_1_MMStack_Pos{p}.ome.tif" for p in (0, 1)]
    for p, file in enumerate(files):
        content[at : at + 204] = np.append(10, index[index[:, 3] == p]).astype("<u4").tobytes()
        file.write_bytes(content)
    np.testing.assert_array_equal(open_image(files[1]).read(), expected[:, 1])
    np.testing.assert_array_equal(open_image(files[1], Selection(series="Pos0")).read(), expected[:, 0])
    assert jobs(tmp_path) == ["0", "1"]
    files[0].unlink()
    assert open_image(files[1]).meta.name == "Pos1"


def test_any_file_of_a_set_gives_the_whole_stack(tmp_path):
    names = [f"plane{z}.ome.tif" for z in range(3)]
    data = (
        f'<TiffData FirstZ="{z}" IFD="0"><UUID FileName="{n}">urn:uuid:{z}</UUID></TiffData>'
        for z, n in enumerate(names)
    )
    xml = image_xml("".join(data))
    (tmp_path / "a.companion.ome").write_text(f"<OME {SCHEMA}>{xml}</OME>\n", "utf-8-sig")
    for z, name in enumerate(names):
        write(tmp_path / name, DATA[0, z], '<BinaryOnly MetadataFile="a.companion.ome"/>', z)
    for name in (names[1], "a.companion.ome", "."):
        image = open_image(tmp_path / name)
        assert (image.axes, image.meta.spacing["z"].value) == (("z", "y", "x"), 0.3)
        np.testing.assert_array_equal(image.read(), DATA[0])
    write(tmp_path / names[0], DATA[0, 0], xml, 0)
    write(tmp_path / names[2], DATA[0, 2], f'<BinaryOnly MetadataFile="{names[0]}"/>', 2)
    np.testing.assert_array_equal(open_image(tmp_path / names[2]).read(), DATA[0])
    (tmp_path / names[2]).unlink()
    with pytest.raises(InputError, match="holding 2 of 3"):
        open_image(tmp_path / "a.companion.ome")
    (tmp_path / "a.companion.ome").unlink()
    with pytest.warns(PisdaskWarning, match="read alone"):
        np.testing.assert_array_equal(open_image(tmp_path / names[1]).read(), DATA[0, 1])


def test_the_ome_sample_of_a_companion_file_is_read_whole(samples):
    planes = [tifffile.imread(path, key=0) for path in sorted(samples.glob("vendor/companion/*.tiff"))]
    for name in ("multifile-Z3.ome.tiff", "multifile.companion.ome"):
        np.testing.assert_array_equal(open_image(samples / "vendor/companion" / name).read(), planes)


@pytest.mark.parametrize(("unit", "step"), {"dm": 3e-6, "pm": 3e5, "Mm": 3e-13, "mm": 3e-4, "thou": 0.3 / 25.4}.items())
def test_every_ome_unit_is_used(tmp_path, unit, step):
    path = write_acquisition(tmp_path / "in.tif", z=f'PhysicalSizeZ="{step}" PhysicalSizeZUnit="{unit}"')
    assert open_image(path).meta.spacing["z"].to("um") == pytest.approx(0.3)


def test_each_channel_needs_only_its_own_optics(cli, tmp_path):
    write_acquisition(tmp_path / "in.tif")
    job = ["restore", "in.tif", "out.zarr", "--dry-run", *flags(FIXED)]
    assert "channel 0 (bright) passes through unchanged, as the airy PSF needs wavel" in cli(*job, "--psf", "airy").err
    cli(*job, "--psf", "airy", "--region", "c=0:1").refused("channel 0", "wavelength=")
    assert cli(*job, "--psf", "airy", "--region", "c=1:2").code == 0
    assert "wavelength=520,excitation=468,pinhole=2;" in cli(*job, "--psf", "confocal", "--region", "c=1").err


def test_the_acquisition_survives_any_chain_of_formats(cli, tmp_path):
    write_acquisition(tmp_path / "in.tif")
    assert cli("convert", "in.tif", "a.ome.zarr", "--region", "x=10:20").code == 0
    steps = zarr.open_group(tmp_path / "a.ome.zarr").attrs["ome"]["multiscales"][0]
    assert (steps["name"], steps["datasets"][0]["coordinateTransformations"][1]["translation"]) == (
        "cell",
        [0, 0, -20, 1501],
    )
    assert cli("convert", "a.ome.zarr", "b.fits").code == cli("convert", "b.fits", "c.ome.tif").code == 0
    ome = ome_types.from_tiff(tmp_path / "c.ome.tif")
    lens, image = ome.instruments[0].objectives[0], ome.images[0]
    assert (lens.model, lens.lens_na, image.objective_settings.refractive_index) == ("Apo & 60x", 1.2, 1.333)
    assert (image.name, str(image.acquisition_date)) == ("cell", "2024-05-06 07:08:09")
    assert (image.pixels.planes[0].position_x, image.pixels.channels[1].pinhole_size) == (1501, 63.44)
    assert "Apo & 60x, NA 1.2, immersion 1.333\n           GFP: emission 520 nm" in cli("info", "c.ome.tif").out


@pytest.mark.parametrize(
    ("label", "names"),
    [("{dye}", ["DAPI", "GFP"]), ("c:{c}/2 z:{z}/3 - {dye}", ["DAPI", "GFP"]), ("c:{c}/2 z:{z}/3 - cell", [])],
)
def test_imagejs_labels_name_the_channels_of_a_stack(tmp_path, label, names):
    labels = [label.format(c=c, z=z, dye=dye) for z in range(3) for c, dye in enumerate(("DAPI", "GFP"))]
    tifffile.imwrite(tmp_path / "in.tif", DATA.swapaxes(0, 1), imagej=True, metadata={"axes": "ZCYX", "Labels": labels})
    assert [channel.name for channel in open_image(tmp_path / "in.tif").meta.channels] == names


def test_the_display_window_is_fitted_to_the_result(cli, restore_cli, tmp_path):
    values = np.full((20, 300), 30, "u2")
    values[8:11, 100:103] = 400
    tifffile.imwrite(tmp_path / "in.ome.tif", values, metadata={"Channel": {"Name": "GFP"}})
    assert cli("convert", "in.ome.tif", "in.ome.zarr").code == 0
    assert restore_cli("in.ome.zarr", "out.ome.zarr", "--psf", "gaussian:sigma=1", *flags(FIXED)).code == 0
    before, after = (open_image(tmp_path / f"{name}.ome.zarr").meta.channels[0].window["end"] for name in ("in", "out"))
    assert before == 400 < after == load_zarr(tmp_path / "out.ome.zarr/0").max()
