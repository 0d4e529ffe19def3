"""Brightfield and other channels that get no PSF."""

import dask.array as da
import numpy as np
import pytest
import tifffile
from fields import FIXED, P, flags, poisson, star

import pisdask
from pisdask import InputError, PisdaskWarning
from pisdask.formats.opening import open_image

STARS = poisson(sum(star(2e4, 1, (96, 96), at) for at in [(20, 20), (20, 70), (48, 45), (75, 22), (72, 74)]))
PAIR = np.array([STARS, poisson(np.full((96, 96), 9000))]).astype(np.uint16)
OPTICS = "airy:na=0.5"


def write(path, name, **more):
    sizes = {"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1}
    with_channels = {"Channel": [{"Name": "GFP", "EmissionWavelength": 510}, {"Name": name, **more}]}
    tifffile.imwrite(path, np.array([PAIR] * 2), metadata={"axes": "TCYX", **sizes, **with_channels})


@pytest.mark.parametrize(
    ("name", "more", "psf", "why"),
    [
        ("Camera", {"AcquisitionMode": "BrightField"}, OPTICS, "transmitted light"),
        ("TL DIC", {}, "gaussian:sigma=2", "transmitted light"),
        ("Brightfield", {}, "auto", "transmitted light"),
        ("Second", {}, OPTICS, "wavelength="),
        ("Second", {}, "auto", "no star or bead"),
    ],
)
def test_it_passes_through_and_says_why(restore_cli, cli, name, more, psf, why):
    write("in.ome.tif", name, **more)
    command = "in.ome.tif", "out.ome.zarr", "--psf", psf, "--layers", "error", "--tile", 64, *flags(FIXED)
    told = [text for text in restore_cli(*command).json["warnings"] if "unchanged" in text]
    assert len(told) == 1
    assert f"channel 1 ({name})" in told[0]
    assert why in told[0]
    result = open_image("out.ome.zarr").read().reshape(2, *PAIR.shape)
    assert np.array_equal(result[:, 1], [PAIR[1]] * 2)
    assert result[:, 0].max() > 1.5 * STARS.max()
    assert restore_cli(*command).json["tiles_computed"] == 0
    assert cli("report", "out.ome.zarr").code == 0


def test_psfs_are_needed_only_for_the_fluorescence(tmp_path, scheduler):
    channels = {"Channel": {"Name": ["DAPI", "BF", "GFP"]}}
    tifffile.imwrite(
        tmp_path / "in.ome.tif", PAIR[[0, 1, 0]], photometric="minisblack", metadata={"axes": "CYX", **channels}
    )
    with pytest.warns(PisdaskWarning, match="channel 1"):
        pisdask.restore_file(tmp_path / "in.ome.tif", tmp_path / "out.npy", [P, P], scheduler=scheduler, **FIXED)
    result = np.load(tmp_path / "out.npy")
    assert np.array_equal(result[1], PAIR[1])
    assert np.array_equal(result[0], result[2])


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_none_asks_for_it_without_a_warning(wrap):
    result = np.asarray(pisdask.restore(wrap(PAIR), [P, "none"]))
    assert np.array_equal(result[1], PAIR[1])
    np.testing.assert_allclose(result[0], pisdask.restore(PAIR[0], P), atol=1e-3 * result[0].max())


def test_a_stitched_channel_is_only_joined():
    fields = [PAIR[..., :64], PAIR[..., 32:]]
    joined = pisdask.combine(
        fields,
        [[P, "none"]] * 2,
        [(0, 0), (0, 32)],
        keep_positions=True,
        keep_levels=True,
        shading="none",
        sparsity=0.02,
        smoothness=0.2,
        iterations=8,
    )
    np.testing.assert_allclose(joined[1], PAIR[1], atol=1)


def test_it_is_refused_where_nothing_would_be_restored_or_channels_are_linked():
    with pytest.raises(InputError, match="no channel to restore"):
        pisdask.restore(PAIR, "none")
    with pytest.raises(InputError, match="no star or bead"):
        pisdask.restore(PAIR[::-1], ["auto", "none"])
    with pytest.raises(InputError, match="cannot include channel 1"):
        pisdask.restore(PAIR, [P, "none"], link_channels=True)
