import tomllib
from concurrent.futures import CancelledError
from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
import tifffile

from pisdask import InputError
from pisdask.formats.opening import open_image
from pisdask.formats.saving import save_image
from pisdask.images.image import from_array
from pisdask.napari_plugin import actions, loading
from pisdask.napari_plugin.choices import Choices, OccupiedError
from pisdask.napari_plugin.snapshot import MOST_IN_A_TRIAL, Sight, Snapshot
from pisdask.napari_plugin.threaded import Errand
from pisdask.pipeline.pipeline_file import read_pipeline
from pisdask.units import Size

STACK = np.random.default_rng(0).poisson(20, (3, 2, 30, 40)).astype(np.uint16)
MICRONS = (Size.of(0.3, "um"), Size.of(0.1, "um"), Size.of(0.1, "um"))


def layer(data, path=None, labels=None, steps=None):
    steps = steps or (Size(1),) * data.ndim
    return Snapshot("cells", data, tuple(labels or "?" * data.ndim), steps, (0.0,) * data.ndim, path and str(path))


@pytest.fixture
def stack(tmp_path):
    sizes = {"PhysicalSizeZ": 0.3, "PhysicalSizeY": 0.1, "PhysicalSizeX": 0.1}
    tifffile.imwrite(path := tmp_path / "stack.ome.tif", STACK, metadata={"axes": "ZCYX", **sizes})
    return path


@pytest.fixture
def saved(tmp_path):
    def save(snapshot, psf=("auto",), overwrite=False, **options):
        psf = psf if isinstance(psf, Snapshot) else list(psf)
        choices = Choices(snapshot, psf, options, str(tmp_path / "sharp.zarr"), overwrite)
        Errand(lambda errand: actions.save(choices, tmp_path / "job.toml", errand)).outcome.result()
        return tomllib.loads((tmp_path / "job.toml").read_text("utf-8"))

    return save


@pytest.mark.parametrize(
    ("made", "keys"),
    [
        ({"data": STACK}, {}),
        ({"data": STACK[None]}, {}),
        ({"data": STACK, "labels": "tcyx"}, {"axes": "tcyx"}),
        ({"data": STACK[:, 1], "steps": MICRONS}, {"region": "0:3,1:2,0:30,0:40"}),
        ({"data": da.from_array(STACK)[:, 0]}, {"region": "0:3,0:1,0:30,0:40"}),
    ],
)
def test_a_layer_that_is_its_file_is_not_copied(stack, saved, made, keys):
    assert (
        saved(layer(path=stack, **made)) == {"input": "./stack.ome.tif", "output": "./sharp.zarr", "psf": "auto"} | keys
    )
    assert not list(stack.parent.glob("*.zarr"))


def edited():
    data = STACK.copy()
    data[1, 1, 7, 9] += 1
    return data


@pytest.mark.parametrize(
    "made",
    [
        {"data": edited()},
        {"data": STACK[..., ::-1, :]},
        {"data": da.from_array(STACK) * 2},
        {"data": STACK[:2, 0]},
        {"data": STACK[:, 1], "steps": (Size.of(0.5, "um"), *MICRONS[1:])},
    ],
    ids=["edited", "flipped", "lazily scaled", "cropped", "with another z step"],
)
def test_a_layer_that_differs_from_its_file_is_copied(stack, saved, made):
    assert saved(layer(path=stack, **made))["input"] == "./job-input.zarr"
    np.testing.assert_array_equal(open_image(stack.parent / "job-input.zarr").read(), made["data"])


def test_a_copy_has_the_layers_axes_and_pixel_sizes(saved, tmp_path):
    keys = saved(layer(STACK[:, 0], labels=("depth", "-2", "-1"), steps=MICRONS), region="z=1:,x=:9")
    copy = open_image(tmp_path / "job-input.zarr").with_plane()
    assert (copy.axes, copy.meta.spacing) == (("z", "y", "x"), dict(zip("zyx", MICRONS, strict=True)))
    assert keys["region"] == "1:3,0:30,0:9"


def test_files_are_named_from_the_outputs_folder_and_words_stay_words(saved, tmp_path):
    options = {
        "report": "a.html",
        "mask": "none",
        "exposure": "s3://b/flat.fits",
        "background": ["1,2", "mesh:64", "sky.tif"],
    }
    saved(layer(STACK), psf=("delta", 'odd "name".tif'), keep_noise=True, **options)
    keys = read_pipeline(tmp_path / "job.toml")
    wanted = options | {"report": str(tmp_path / "a.html"), "background": ["1,2", "mesh:64", str(tmp_path / "sky.tif")]}
    assert {name: keys[name] for name in options} == wanted
    assert (keys["keep_noise"], keys["psf"]) == (True, ["delta", str(tmp_path / 'odd "name".tif')])


@pytest.mark.parametrize("name", ["job.toml", "job-input.zarr", "job-psf.zarr"])
def test_saving_asks_before_it_writes_anything(saved, tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(OccupiedError, match=name):
        saved(layer(STACK), psf=layer(STACK[0, 0]))
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "mine")]


def test_saving_again_replaces_only_copies_of_its_own(saved, tmp_path):
    saved(layer(STACK))
    assert "overwrite" not in saved(layer(STACK + 1), overwrite=True)
    np.testing.assert_array_equal(open_image(tmp_path / "job-input.zarr").read(), STACK + 1)
    (tmp_path / "job-psf.zarr").write_text("mine")
    with pytest.raises(InputError, match="so it stays"):
        saved(layer(STACK), psf=layer(STACK[0, 0]), overwrite=True)


def test_a_copy_can_be_cancelled(tmp_path):
    def work(errand):
        errand.cancel()
        actions.save(Choices(layer(STACK), ["auto"], {}, str(tmp_path / "a.zarr")), tmp_path / "job.toml", errand)

    assert isinstance(Errand(work).outcome.exception(), CancelledError)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("shape", "axes", "box"),
    [
        ((500, 600), "yx", np.s_[10:31, 0:46]),
        ((9, 3, 20, 500, 600), "tczyx", np.s_[7:8, 0:3, 0:20, 10:31, 0:46]),
        ((9, 20, 500, 600), ("dim_0", "dim_1", "y", "x"), np.s_[7:8, 0:20, 10:31, 0:46]),
        ((10**5, 500, 600), "zyx", np.s_[0 : MOST_IN_A_TRIAL // (21 * 46), 10:31, 0:46]),
    ],
)
def test_a_trial_has_the_pixels_in_view_of_one_frame(shape, axes, box):
    last = len(shape) - 1
    sight = Sight((*[7] * (last - 1), 20, 20), {last - 1: (9.6, 30.2), last: (-5, 45)})
    assert sight.box(shape, tuple(axes)) == (box, False)


def test_a_vast_view_shrinks_and_an_empty_one_is_refused():
    sight = Sight((5000, 5000), {0: (0, 10**4), 1: (0, 10**4)})
    assert sight.box((10**4, 10**4), ("y", "x")) == (np.s_[3976:6024, 3976:6024], True)
    with pytest.raises(InputError, match="no part of the layer is in view"):
        replace(sight, edges={0: (-90, -9), 1: (0, 9)}).box((10**4, 10**4), ("y", "x"))


def test_a_trial_of_a_vast_lazy_layer_reads_only_near_the_view(monkeypatch):
    def run(pipeline, errand, unsaid):
        keys = read_pipeline(pipeline)
        assert (open_image(keys["input"]).shape, keys["region"]) == ((1, 296, 169), "0:1,128:168,0:41")
        assert not {"cluster", "workers", "report"} & keys.keys()
        raise CancelledError

    monkeypatch.setattr(actions, "run_pipeline", run)
    vast = layer(da.ones((50, 10**5, 10**5), chunks=(1, 2000, 2000)), labels="tyx")
    choices = Choices(vast, ["delta"], {"cluster": "slurm", "workers": "200", "report": "a.html"})
    sight = Sight((3, 5020, 20), {1: (5000, 5039), 2: (0, 40)})
    with pytest.raises(CancelledError):
        Errand(lambda errand: actions.trial(choices, sight, errand)).outcome.result()


def test_a_large_result_is_lazy_with_its_pyramid_in_the_layers_order(tmp_path, monkeypatch):
    monkeypatch.setattr(loading, "_MOST_LOADED", 10)
    monkeypatch.setattr(loading, "_MOST_IN_A_PLANE", 10)
    data = np.random.default_rng(0).random((2, 3, 600, 40), np.float32)
    for name in ("a.ome.zarr", "a.npy"):
        save_image(from_array(data).labelled("czyx"), tmp_path / name)
    levels = loading.levels_of(str(tmp_path / "a.ome.zarr"), ("t", "dim_1", "c", "y", "x"), (1, 3, 2, 600, 40))
    assert [level.shape[-2:] for level in levels] == [(600, 40), (300, 20), (150, 10)]
    np.testing.assert_array_equal(levels[0][0].compute(), data.swapaxes(0, 1))
    assert levels[2][0, 2, 1, 0, 0].compute() == pytest.approx(data[1, 2, :4, :4].mean())
    assert loading.levels_of(str(tmp_path / "a.npy"), tuple("czyx"), data.shape) == []
