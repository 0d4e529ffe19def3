"""The tile driver, with SciPy's filter in place of the solver: tiles must then equal the whole exactly."""

from functools import partial

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from pisdask import regions
from pisdask.pipeline.tiling.input_units import Account
from pisdask.pipeline.tiling.overlap import Tiles
from pisdask.pipeline.tiling.plan import Plan
from pisdask.pipeline.tiling.tile import Outcome, Restored
from pisdask.pipeline.tiling.windows import largest_window, restore_window

IMAGE = np.random.default_rng(0).random((23, 31), np.float32)


def read(region):
    return np.pad(IMAGE, 40, constant_values=np.nan)[tuple(slice(p.start + 40, p.stop + 40) for p in region)][None]


def brightest(image, radius):
    return ndimage.maximum_filter(image, 2 * np.array(radius) + 1, mode="nearest")


def filtering(radius, block, outer, tile, _):
    core = regions.within(tile, outer)
    return Restored(tile, {"image": brightest(block[0], radius)[core], "input": block[0][core]}, Outcome(Account()))


@st.composite
def plans(draw):
    starts = [draw(st.integers(0, n - 1)) for n in IMAGE.shape]
    region = tuple(slice(at, draw(st.integers(at + 1, n))) for at, n in zip(starts, IMAGE.shape, strict=True))
    tile, halo = (draw(st.tuples(*[st.integers(least, 9)] * 2)) for least in (3, 0))
    return Plan(IMAGE.shape, region, tile, halo, task_bytes=1, seconds=1)


@given(plans(), st.integers(1, 3))
def test_windows_store_each_wanted_tile_once_and_as_in_the_whole(plan, every):
    """Tiles may be thinner than their halo, and lie at an edge of the image or not."""
    expected = brightest(IMAGE, plan.halo)
    for box in regions.grid(plan.counts, largest_window(plan, 1, 1e9, (1, 1))):
        wanted, stored = list(regions.indices(box))[::every], []
        restore_window(plan, wanted, read, 1, partial(filtering, plan.halo), stored.append)
        assert sorted(plan.index_of(tile.region) for tile in stored) == wanted
        for tile in stored:
            assert tile.region == plan.tile_at(plan.index_of(tile.region))
            np.testing.assert_array_equal(tile.planes["image"], expected[tile.region])


def test_tiles_are_stored_before_the_next_one_fails():
    plan, stored = Plan(IMAGE.shape, regions.whole(IMAGE.shape), (8, 8), (2, 2), 1), []

    def failing(*arguments):
        if len(stored) == 5:
            raise KeyError("the sixth")
        return filtering(plan.halo, *arguments)

    with pytest.raises(KeyError, match="the sixth"):
        restore_window(plan, list(np.ndindex(plan.counts)), read, 1, failing, stored.append)


def test_all_planes_of_a_lazy_result_come_from_one_restoration_of_each_tile():
    tiles, calls = Tiles(((0, 10, 23), (0, 8, 20, 31)), regions.whole(IMAGE.shape), (2, 3), (4, 4)), []

    def counted(*arguments):
        calls.append(arguments[2])
        return filtering((2, 3), *arguments)

    restored = tiles.restored(da.from_array(IMAGE[None], (1, *tiles.chunks)), counted)
    image, given = da.compute(tiles.plane(restored, "image"), tiles.plane(restored, "input"), scheduler="sync")
    np.testing.assert_array_equal(image, brightest(IMAGE, (2, 3)))
    np.testing.assert_array_equal(given, IMAGE)
    assert len(calls) == 6
