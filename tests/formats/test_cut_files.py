"""A file cut at any length gives the right pixels or is refused. PISDASK_THOROUGH=N tries N times as many lengths."""

import os
import shutil

import numpy as np
import pytest
import tifffile
from fields import FIXED, flags, poisson, save_zarr
from specimens import STACK, WRITERS

from pisdask.errors import InputError, PisdaskWarning
from pisdask.formats.opening import open_image

TRIES = 16 * int(os.environ.get("PISDASK_THOROUGH", 1))
PART = np.s_[1:3, 2:7, 11:20]  # a shard is read differently in part


def cuts(path):
    """Files and lengths: the edges, where a format's records end, and anywhere."""
    rng = np.random.default_rng(0)
    files = [path] if path.is_file() else sorted(file for file in path.rglob("*") if file.is_file())
    for file in {files[0], files[len(files) // 2], files[-1]}:
        size = file.stat().st_size
        yield from ((file, length) for length in (0, size - 1, *range(2880, size, 2880)))
    if path.is_file() and path.read_bytes()[:2] in (b"II", b"MM"):
        with tifffile.TiffFile(path) as tiff:
            starts = [page.offset for page in tiff.pages]
        yield from ((path, start + into) for start in starts for into in (0, 14))
    for number in rng.integers(len(files), size=TRIES):
        yield files[number], rng.integers(files[number].stat().st_size)


@pytest.mark.filterwarnings("ignore:.*(not an excerpt|is empty, so)", "ignore:File may have been truncated")
@pytest.mark.parametrize("kind", WRITERS)
def test_a_cut_file_is_read_rightly_or_refused(tmp_path, kind):
    WRITERS[kind](path := tmp_path / "image")
    whole = open_image(path)
    np.testing.assert_array_equal(whole.read(), STACK)
    refusals = 0
    for file, length in list(cuts(path)):
        content = file.read_bytes()
        file.write_bytes(content[:length])
        for region in (np.s_[0:5, 0:18, 0:20], PART)[: 1 + ("sharded" in kind)]:
            try:
                image = open_image(path)
                values = image.staged(tmp_path / "staged").read(region)
            except InputError as error:
                assert str(path) in str(error)
                refusals += 1
            else:
                if image.shape == STACK.shape[1:] and content[:length].endswith(STACK[0].tobytes()):
                    continue  # the same bytes as a plane copied out of the stack; see the test below
                assert (image.shape, image.axes) == (whole.shape, whole.axes), (file, length)
                np.testing.assert_array_equal(values, STACK[region], f"{file} cut to {length}")
        file.write_bytes(content)
    assert refusals >= TRIES / 4


@pytest.mark.parametrize("kind", [kind for kind in WRITERS if not kind.startswith("zarr") or kind == "zarr zip"])
def test_the_command_says_that_a_file_is_cut(cli, tmp_path, kind):
    WRITERS[kind](path := tmp_path / "image")
    os.truncate(path, int(0.55 * path.stat().st_size))
    cli("convert", "image", "out.zarr").refused("image", "cut short")
    assert not (tmp_path / "out.zarr").exists()


def test_a_plane_that_kept_its_stacks_description_is_read_with_a_warning(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", STACK[0], description="ImageJ=1.54\nimages=10\nslices=10\n", metadata=None)
    with pytest.warns(PisdaskWarning, match="holds 1 of the 10 planes"):
        np.testing.assert_array_equal(open_image(tmp_path / "in.tif").read(), STACK[0])


def test_a_cut_companion_file_is_named(cli, tmp_path):
    data = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1"><UUID FileName="{z}.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(3)
    )
    sizes = 'DimensionOrder="XYZCT" SizeX="20" SizeY="18" SizeZ="3" SizeC="1" SizeT="1"'
    for z in range(3):
        xml = f'<OME UUID="urn:uuid:{z}"><Image><Pixels {sizes}>{data}</Pixels></Image></OME>'
        tifffile.imwrite(tmp_path / f"{z}.tif", STACK[z], description=xml, metadata=None)
    np.testing.assert_array_equal(open_image(tmp_path / "0.tif").read(), STACK[:3])
    os.truncate(tmp_path / "1.tif", (tmp_path / "1.tif").stat().st_size - 9)
    cli("info", "0.tif").refused("1.tif is cut short")
    (tmp_path / "1.tif").unlink()
    cli("info", "0.tif").refused("2 of 3", "companion")


def test_our_own_npy_cut_inside_its_note_is_refused(cli, tmp_path):
    WRITERS["tiff ome"](tmp_path / "in.tif")
    assert cli("convert", "in.tif", "out.npy").code == 0
    os.truncate(tmp_path / "out.npy", (tmp_path / "out.npy").stat().st_size - 5)
    cli("info", "out.npy").refused("cut short")


@pytest.mark.parametrize("damage", [b"", b"\xff" * 200], ids=["empty", "garbled"])
@pytest.mark.parametrize("shards", [None, (64, 64)])
def test_a_damaged_chunk_is_named_and_never_read_as_fill(cli, restore_cli, tmp_path, shards, damage):
    save_zarr(tmp_path / "in.zarr", poisson(np.full((64, 192), 9)), chunks=(32, 64), shards=shards)
    shutil.copy(tmp_path / "in.zarr/c/0/2", tmp_path / "spare")
    (tmp_path / "in.zarr/c/0/2").write_bytes(damage)
    assert ("in.zarr/c/0/2 is empty" in cli("info", "in.zarr").err) == (not damage)
    cli("convert", "in.zarr", "out.npy").refused("in.zarr/c/0/2")
    job = ["in.zarr", "out.zarr", "--psf", "gaussian:sigma=1", "--tile", 64, "--halo", 16, *flags(FIXED)]
    failed = restore_cli(*job)
    assert (failed.code, "in.zarr/c/0/2" in failed.err) == (1, True), failed.err
    shutil.copy(tmp_path / "spare", tmp_path / "in.zarr/c/0/2")
    assert restore_cli(*job).json["tiles_skipped"] == 1


def test_a_garbled_strip_is_named(cli, tmp_path):
    WRITERS["tiff by page, deflated"](path := tmp_path / "in.tif")
    with tifffile.TiffFile(path) as tiff, path.open("r+b") as file:
        file.seek(tiff.pages[1].dataoffsets[0])
        file.write(bytes(50))
    cli("convert", "in.tif", "out.npy").refused("in.tif is damaged within")


def test_tiles_that_were_never_written_are_mentioned(cli, tmp_path):
    tiles = iter([STACK[0, :16, :16], None])
    tifffile.imwrite(tmp_path / "in.tif", tiles, shape=(16, 32), dtype="i2", tile=(16, 16), compression="zlib")
    assert "stores nothing for 1 of its strips or tiles" in cli("info", "in.tif").err
