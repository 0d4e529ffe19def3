"""Stores as the specifications of Zarr and OME-Zarr allow them, and stores that only seem empty."""

import json
import shutil

import numpy as np
import pytest
import zarr
from zarr.codecs import BytesCodec, ShardingCodec

from pisdask import InputError, PisdaskWarning
from pisdask.formats.opening import open_image

DATA = np.random.default_rng(0).integers(1, 2**16, (2, 18, 20)).astype("u2")
SPACE = [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
AXES = [{"name": "dye", "type": "channel"}, *SPACE]
SCALE = {"type": "scale", "scale": [1, 0.2, 0.3]}


def pyramid(path, version, steps=(SCALE,), **fields):
    level = {"path": "s0", "coordinateTransformations": list(steps)}
    group = zarr.create_group(
        path, attributes={"ome": {"version": version, "multiscales": [{"datasets": [level], **fields}]}}
    )
    group.create_array("s0", data=DATA)
    return path


@pytest.mark.parametrize(
    ("version", "output"), [("0.6", {"name": "own"}), ("0.6rc0", {"name": "own"}), ("0.6.dev2", "own")]
)
def test_version_0_6_has_its_axes_in_the_system_that_its_levels_lead_to(tmp_path, version, output):
    systems = [{"name": "own", "axes": AXES}, {"name": "other", "axes": [{"name": name} for name in "zyx"]}]
    steps = {
        "type": "sequence",
        "output": output,
        "transformations": [SCALE, {"type": "translation", "translation": [0, 5, 7]}],
    }
    image = open_image(pyramid(tmp_path / "in.zarr", version, [steps], coordinateSystems=systems))
    assert (image.axes, image.meta.origin) == (tuple("cyx"), {"y": 5, "x": 7})
    assert {axis: size.to("um") for axis, size in image.meta.spacing.items()} == {"y": 0.2, "x": 0.3}
    path = pyramid(tmp_path / "b.zarr", version, [steps], coordinateSystems=systems, coordinateTransformations=[SCALE])
    with pytest.warns(PisdaskWarning, match="another coordinate system"):
        assert open_image(path).meta.spacing == image.meta.spacing


@pytest.mark.parametrize("version", ["0.7", "0.10", "1.0"])
def test_a_later_version_is_refused_however_it_is_laid_out(cli, tmp_path, version):
    pyramid(tmp_path / "a.zarr", version, axes=AXES)
    zarr.create_group("b.zarr", attributes={"ome": {"version": version, "nodes": []}}).create_array("0", data=DATA)
    for name in ("a.zarr", "a.zarr/s0", "b.zarr", "b.zarr/0"):
        cli("convert", name, "out.npy").refused(f"OME-Zarr {version}", "up to 0.6", "upgrade")


@pytest.mark.parametrize("step", [{"type": "affine", "affine": np.eye(3, 4).tolist()}, {"type": "scale", "path": "s"}])
def test_a_transformation_that_is_not_applied_is_named(tmp_path, step):
    with pytest.warns(PisdaskWarning, match="pixel sizes are unknown"):
        assert open_image(pyramid(tmp_path / "in.zarr", "0.5", [SCALE, step], axes=AXES)).meta.spacing == {}


def test_axes_that_are_not_listed_are_not_guessed(tmp_path):
    assert open_image(pyramid(tmp_path / "in.zarr", "0.5")).axes[0] == "dim_0"


def relabelled(path, written, stated, data=DATA, chunks=(1, 8, 8)):
    zarr.create_array(
        path, data=data, chunks=chunks, zarr_format=2, chunk_key_encoding={"name": "v2", "separator": written}
    )
    layout = json.loads((path / ".zarray").read_text())
    del layout["dimension_separator"]
    (path / ".zarray").write_text(json.dumps(layout | ({"dimension_separator": stated} if stated else {})))
    return path


def test_nested_chunks_need_no_separator(tmp_path):
    sparse = np.zeros((1, 33, 33), "u2")
    sparse[0, 16, 17] = 7  # in a chunk that no sample finds
    for name, data, chunks in (("dense", DATA, (1, 8, 8)), ("sparse", sparse, (1, 1, 1))):
        path = relabelled(tmp_path / name, "/", None, data, chunks)
        for source in (path, shutil.make_archive(path, "zip", path)):
            np.testing.assert_array_equal(open_image(source).read(), data)


def test_a_store_whose_files_no_read_finds_is_refused(cli, tmp_path):
    relabelled(tmp_path / "nested", "/", ".")
    relabelled(tmp_path / "flat", ".", "/")
    zarr.create_array("three", data=DATA, chunks=(1, 8, 8), chunk_key_encoding={"name": "default", "separator": "."})
    (notes := tmp_path / "three/zarr.json").write_text(notes.read_text().replace('"."', '"/"'))
    for name in ("nested", "flat", "three", shutil.make_archive("three", "zip", "three")):
        cli("convert", name, "out.npy").refused("has files such as", "but no chunk named like", "separator")


def test_a_store_without_chunks_is_said_to_be_blank(tmp_path):
    zarr.create_array(tmp_path / "in.zarr", shape=(9, 9), dtype="u2")
    with pytest.warns(PisdaskWarning, match=r"no chunk of .* was found"):
        assert not open_image(tmp_path / "in.zarr").read().any()


@pytest.mark.parametrize("where", ["start", "end"])
@pytest.mark.parametrize("part", [np.s_[0:2, 0:18, 0:20], np.s_[1:2, 9:18, 0:20], np.s_[1:2, 9:18, 10:20]])
def test_a_cut_shard_is_refused_in_any_part(tmp_path, where, part):
    """Blosc decodes whatever follows a frame that is cut short."""
    codec = ShardingCodec(chunk_shape=(1, 9, 10), codecs=[BytesCodec(), zarr.codecs.BloscCodec()], index_location=where)
    zarr.create_array(tmp_path / "in.zarr", data=DATA, chunks=DATA.shape, serializer=codec, compressors=None)
    np.testing.assert_array_equal(open_image(tmp_path / "in.zarr").read(part), DATA[part])
    (shard := tmp_path / "in.zarr/c/0/0/0").write_bytes(shard.read_bytes()[:-30])
    with pytest.raises(InputError, match=r"c/0/0/0 is (cut short|damaged)"):
        open_image(tmp_path / "in.zarr").read(part)


@pytest.mark.parametrize("listed", [True, False])
def test_a_plates_fields_have_the_optics_of_the_xml_at_its_root(tmp_path, listed):
    wells = [{"path": f"B/{n + 1}", "rowIndex": 1, "columnIndex": n} for n in range(2)]
    top = zarr.create_group(
        path := tmp_path / "plate.zarr", attributes={"ome": {"version": "0.5", "plate": {"wells": wells}}}
    )
    top.create_group("OME", attributes={"ome": {"series": ["B/2/0", "B/1/0"]}} if listed else {})
    samples = "".join(
        f'<Well Row="1" Column="{n}"><WellSample><ImageRef ID="Image:{1 - n}"/></WellSample></Well>' for n in range(2)
    )
    images = "".join(
        f'<Image ID="Image:{n}"><Pixels><Channel EmissionWavelength="{500 + n}"/><Channel/></Pixels></Image>'
        for n in range(2)
    )
    (path / "OME/METADATA.ome.xml").write_text(f'<OME xmlns="urn:ome"><Plate>{samples}</Plate>{images}</OME>')
    for well in wells:
        top.require_group(well["path"])
        pyramid(path / well["path"] / "0", "0.5", axes=AXES)
    for source in (path, shutil.make_archive(path, "zip", path)):
        assert [open_image(f"{source}[B/{n}/0]").meta.channels[0].emission_nm for n in (1, 2)] == [501, 500]
