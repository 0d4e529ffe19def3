"""Absurd sizes are refused by a stated limit, before anything is made of that size."""

import gzip
import struct
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr
from fields import FIXED, flags

import pisdask
from pisdask import limits
from pisdask.errors import InputError

JOB = ["out.zarr", "--psf", "gaussian:sigma=1", *flags(FIXED)]


def test_the_manual_states_every_limit():
    page = (Path(__file__).parents[1] / "docs/limits.md").read_text("utf-8")
    rows = [[cell.strip() for cell in line.split("|")[1:3]] for line in page.splitlines()]
    for limit in vars(limits).values():
        if isinstance(limit, limits.Limit):
            assert [limit.what[0].upper() + limit.what[1:], f"{limit.most:,}"] in rows


@pytest.mark.parametrize(
    "text",
    [
        "a" + ".a" * 40_000 + " = 1",
        "[" + "'a' . " * 20_000 + "a]",
        "gain = " + "[" * 5000 + "]" * 5000,
        "gain = " + "{a = " * 5000,
        "gain = " + "9" * 400,
        "gain = 0x" + "f" * 5000,
        "".join(f"[a{number}.b.c]\n" for number in range(20_000)),
        "#" * 2**22 + "\n",
    ],
    ids=["dotted key", "dotted table", "lists", "tables", "digits", "hexadecimal", "keys", "size"],
)
def test_hostile_pipeline_files(cli, tmp_path, text):
    (tmp_path / "p.toml").write_text(text)
    cli("run", "p.toml").refused("p.toml", "limit")


def test_dots_and_brackets_in_text_do_not_count(cli, tmp_path):
    odd = "a.[" * 40 + "1" * 120
    (tmp_path / "p.toml").write_text(f'# {odd}\ninput = \'{odd}\'\noutput = """o.zarr"""\npsf = "\\"{odd}"')
    cli("run", "p.toml").refused("no file matches")


@pytest.mark.parametrize("flag", ["--gain", "--workers", "--region", "--tile", "--memory-limit", "--dashboard-address"])
@pytest.mark.parametrize("digits", [400, 5000])
def test_long_numbers_in_flags(cli, tmp_path, flag, digits):
    np.save(tmp_path / "in.npy", np.ones((9, 9)))
    outcome = cli("restore", "in.npy", *JOB, flag, "9" * digits + ",:" * (flag == "--region"))
    outcome.refused(flag)
    assert len(outcome.err) < 300


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    "cards",
    [{"NAXIS": 999999999}, {"NAXIS": 2, "NAXIS1": 10**9, "NAXIS2": 10**9}, {"NAXIS": 0, "TFIELDS": 999999999}],
    ids=["axes", "lengths", "columns"],
)
def test_hostile_fits_headers(cli, tmp_path, cards, pack):
    lines = (f"{key:8}= {value:>20}".ljust(80) for key, value in ({"SIMPLE": "T", "BITPIX": 8} | cards).items())
    (tmp_path / "in.fits").write_bytes(pack(("".join(lines) + "END").ljust(5760).encode()))
    cli("info", "in.fits").refused("limit")


def test_a_fits_header_without_an_end(cli, tmp_path):
    (tmp_path / "in.fits").write_bytes(gzip.compress(b"SIMPLE  =" + b" " * 17_000_000, 1))
    cli("info", "in.fits").refused("limit", "cards")


@pytest.mark.parametrize(
    ("shape", "names", "chunks", "words"),
    [
        ((10**9, 10**9), None, 512, "along one axis"),
        ((10**9, 8, 8), "cyx", 8, "along one axis"),
        ((10**7,) * 3, None, 8, "pixels, and"),
        ((10**5, 10**4, 8, 8), ("c", "stokes", "y", "x"), 8, "channels"),
        ((1,) * 30, None, 1, "axes"),
        ((10**6, 10**6), None, 10**6, "block"),
    ],
)
def test_hostile_arrays(cli, tmp_path, shape, names, chunks, words):
    options = {"chunks": (chunks,) * len(shape), "dimension_names": names and list(names)}
    zarr.create_array(tmp_path / "in.zarr", shape=shape, dtype="u2", **options)
    cli("restore", "in.zarr", *JOB).refused("limit", words)
    cli("convert", "in.zarr", "out.npy").refused("limit", words)


def test_other_ways_to_a_vast_image(cli, tmp_path):
    with (tmp_path / "in.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "u1", "fortran_order": False, "shape": (10**9, 10**9)})
    cli("info", "in.npy").refused("limit")
    cli("simulate", "out.zarr", "--shape", 999999999).refused("--shape", "limit")
    zarr.create_array(tmp_path / "in.zarr", shape=(10**7, 8, 8), dtype="u2")
    cli("restore", "in.zarr", *JOB, "--axes", "cyx").refused("channels", "limit")
    for vast in (da.zeros((10**9, 10**9), chunks=-1), np.broadcast_to(np.uint8(1), (10**9, 10**9))):
        with pytest.raises(InputError, match="limit"):
            pisdask.restore(vast, "delta", **FIXED)


def test_too_many_tiles_are_refused_and_terabytes_are_not(cli, tmp_path):
    zarr.create_array(tmp_path / "in.zarr", shape=(2 * 10**6,) * 2, chunks=(1024, 1024), dtype="f4", fill_value=9)
    cli("restore", "in.zarr", *JOB, "--tile", 16).refused("tiles", "limit", "--tile")
    assert not list(tmp_path.glob("out*"))
    assert cli("restore", "in.zarr", *JOB, "--dry-run", "--json").json["tiles_total"] > 10**6


@pytest.mark.parametrize("field", ['SizeZ="1"', 'PlaneCount="1"'])
def test_hostile_ome_xml(cli, tmp_path, field):
    tifffile.imwrite(path := tmp_path / "in.ome.tif", np.ones((8, 8), "u1"))
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace(field, field.replace("1", "999999999")))
    cli("info", path).refused("planes", "limit")


def test_tiff_pages_that_run_in_a_circle(cli, tmp_path):
    tifffile.imwrite(path := tmp_path / "in.tif", np.ones((150, 8, 8), "u1"), metadata=None, byteorder="<")
    with tifffile.TiffFile(path) as tiff, path.open("r+b") as file:
        file.seek(tiff.pages.next_page_offset)
        file.write(struct.pack("<I", tiff.pages.first.offset))
    cli("info", path).refused("circle")


def test_a_zarr_group_that_holds_itself(cli, tmp_path):
    zarr.create_group(tmp_path / "in.zarr")
    for name in "ab":
        (tmp_path / "in.zarr" / name).symlink_to(".")
    cli("info", "in.zarr").refused("nested", "limit")
