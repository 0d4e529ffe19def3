"""An input that is replaced or rewritten while it is read."""

import os
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from fields import FIXED, P, blurred, flags, load_zarr, poisson, save_zarr, texture

import pisdask
from pisdask.formats import saving
from pisdask.pipeline.tiling.feeding import Feeder

IMAGE = poisson(blurred(texture((48, 96), 100)) + 5).astype("f4")
RUN = ("--psf", "psf.npy", "--tile", 48, *flags(FIXED))


def replace_with_its_time(name, data):
    np.save("new.npy", data)
    if Path(name).exists():
        os.utime("new.npy", ns=(0, Path(name).stat().st_mtime_ns))
    Path("new.npy").replace(name)


def rewrite_a_chunk(name, data):
    if Path(name).exists():
        zarr.open(name)[:, 48:] = data[:, 48:]
    else:
        save_zarr(name, data, chunks=(48, 48))


WRITERS = {"in.npy": replace_with_its_time, "in.zarr": rewrite_a_chunk, "in.tif": tifffile.imwrite}


@pytest.fixture
def meanwhile(cli, monkeypatch):
    """Has something done once, just before the tiles run."""
    np.save("psf.npy", P)
    execute, waiting = Feeder.execute, []

    def interrupted(feeder):
        while waiting:
            waiting.pop()()
        return execute(feeder)

    monkeypatch.setattr(Feeder, "execute", interrupted)
    return waiting.append


def assert_failed(outcome, name):
    assert outcome.code == 1
    assert f"{name} changed while it was being read" in outcome.err


@pytest.mark.parametrize(("name", "output"), [("in.npy", "out.fits"), ("in.zarr", "out.zarr"), ("in.tif", "out.zarr")])
def test_no_tile_of_it_is_ever_called_complete(cli, restore_cli, meanwhile, name, output):
    WRITERS[name](name, IMAGE)
    meanwhile(lambda: WRITERS[name](name, 2 * IMAGE))
    assert_failed(restore_cli(name, output, *RUN), name)
    assert cli("info", output, "--json").json["run"]["status"] == "incomplete"
    WRITERS[name](name, IMAGE)
    again = restore_cli(name, output, *RUN)
    assert (again.json["tiles_computed"], "read an input that changed" in again.err) == (2, True)
    assert cli("convert", output, "out.npy").code == 0
    np.testing.assert_array_equal(np.load("out.npy"), pisdask.restore(IMAGE, P, tile=48, **FIXED))


def test_a_map_counts_and_the_new_one_needs_no_overwriting(restore_cli, meanwhile):
    np.save("in.npy", IMAGE)
    np.save("mask.npy", IMAGE > 90)
    meanwhile(lambda: np.save("mask.npy", IMAGE > 80))
    assert_failed(restore_cli("in.npy", "out.zarr", *RUN, "--mask", "mask.npy"), "mask.npy")
    assert restore_cli("in.npy", "out.zarr", *RUN, "--mask", "mask.npy").json["tiles_computed"] == 2


def test_a_finished_image_gains_no_layer_of_another_input(restore_cli, meanwhile):
    np.save("in.npy", IMAGE)
    assert restore_cli("in.npy", "out.zarr", *RUN).code == 0
    more, before = ("--layers", "residual", "--catalogue", "out.csv"), load_zarr("out.zarr")
    meanwhile(lambda: np.save("in.npy", 2 * IMAGE))
    assert_failed(restore_cli("in.npy", "out.zarr", *RUN, *more), "in.npy")
    assert not Path("out.csv").exists()
    np.save("in.npy", IMAGE)
    assert restore_cli("in.npy", "out.zarr", *RUN, *more).json["tiles_computed"] == 2
    np.testing.assert_array_equal(load_zarr("out.zarr"), before)


def test_new_permissions_are_no_change(restore_cli, meanwhile):
    np.save("in.npy", IMAGE)
    meanwhile(lambda: Path("in.npy").chmod(0o400))
    assert restore_cli("in.npy", "out.zarr", *RUN).code == 0


def test_a_conversion_publishes_nothing(cli, monkeypatch):
    np.save("in.npy", IMAGE)
    write = saving.write_draft
    monkeypatch.setattr(saving, "write_draft", lambda *given: (write(*given), np.save("in.npy", 2 * IMAGE)))
    assert_failed(cli("convert", "in.npy", "out.fits"), "in.npy")
    assert [path.name for path in Path().iterdir()] == ["in.npy"]
