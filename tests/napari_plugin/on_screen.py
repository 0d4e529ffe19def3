"""The tests that need a screen. `test_on_screen.py` runs them, in a process of their own."""

import subprocess
import sys
import tempfile
import threading

import dask.array as da
import numpy as np
import pytest
import tifffile
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QLineEdit
from scipy import ndimage
from survivors import running, started
from window import Window, choose, click, dialog, enter, settle, wait

import pisdask
from pisdask.formats.opening import open_image
from pisdask.formats.saving import save_image
from pisdask.napari_plugin.choices import Piece
from pisdask.napari_plugin.pickers import EXAMPLES
from pisdask.napari_plugin.viewing import add_piece, sight_of, snapshot_of
from pisdask.psf.parametric.registry import MODELS
from pisdask.settings.schema import OPTIONS, Settings, validated

KNOWN = {
    "gain": 1,
    "offset": 0,
    "read_noise": 0,
    "background": 10,
    "sparsity": 0.02,
    "smoothness": 0.25,
    "points": 0,
    "iterations": 40,
    "workers": 1,
}
KERNEL = np.outer(*(np.exp(-(np.arange(-7, 8) ** 2) / (2 * sigma**2)) for sigma in (1.3, 1.8)))


def blurred(*shape):
    rng = np.random.default_rng(0)
    scene = (rng.random(shape) < 0.01) * 3000.0
    return rng.poisson(ndimage.gaussian_filter(scene, (1.3, 1.8), axes=(-2, -1)) + 10).astype(np.uint16)


def box_of(result, layer):
    """From where the two lie in the viewer's world."""
    ends = [layer.world_to_data(result.data_to_world(end)) for end in ([0] * result.ndim, result.data.shape)]
    np.testing.assert_allclose(ends, np.round(ends), atol=1e-6)
    return tuple(slice(*pair) for pair in np.round(ends).astype(int).T)


@pytest.fixture(scope="module")
def shared():
    window = Window()
    window.viewer.window.remove_dock_widget(window.dock)
    yield window
    window.viewer.close()


@pytest.fixture
def window(shared, tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    shared.open_panel()
    yield shared
    shared.viewer.layers.clear()
    shared.viewer.dims.ndisplay = 2
    shared.viewer.window.remove_dock_widget(shared.dock)
    assert not [*scratch.glob("pisdask-*"), *tmp_path.glob("pisdask-*")]


def test_the_form_has_every_option_and_shows_few(window):
    form = window.panel.form
    assert sum(line.isVisible() for line in window.panel.findChildren(QLineEdit)) == 4
    click(form.more.toggleButton())
    for folded in form.groups.values():
        click(folded.toggleButton())
    assert form.fields.keys() == OPTIONS.keys() - {"overwrite"}
    assert form.options() == {}
    assert "Iterations to run" in form.fields["iterations"].native.toolTip()
    window.fill(keep_noise=True, psf_stretch="1x2; 2x1", dry_run=True)
    choose(form.fields["psf_refine"].native, "no")
    choose(form.fields["method"].native, "rl")
    wanted = {"keep_noise": True, "psf_stretch": ["1x2", "2x1"], "dry_run": True, "psf_refine": False, "method": "rl"}
    assert validated(form.options()) == Settings(**wanted)
    assert {example.partition(":")[0] for example in EXAMPLES} == MODELS.keys()


@pytest.mark.parametrize(
    "placing",
    [
        {"scale": (3, 0.5, 0.25), "translate": (6, -40, 17)},
        {"scale": (1, 2, -2), "rotate": 30, "affine": [[1, 0, 0, 0], [0, 1, 0.2, 5], [0, 0, 2, 9], [0, 0, 0, 1]]},
        {"scale": (0.3, 0.1, 0.1), "units": "um"},
    ],
    ids=["scaled", "turned", "in other units than the viewer"],
)
def test_a_piece_covers_the_view_and_is_drawn_on_its_pixels(window, placing):
    viewer, data = window.viewer, np.random.default_rng(0).integers(50, 255, (5, 200, 300), np.uint8)
    if "units" in placing:
        viewer.add_image(np.zeros((2, 2, 2)), units="nm", visible=False)
    layer = viewer.add_image(data, **placing)
    window.look_at(layer, (2, 90, 170), 40, 1000 if "units" in placing else 1)
    before = viewer.screenshot(flash=False)
    box, _ = sight_of(viewer, layer).box(data.shape, ("t", "y", "x"))
    assert box[0] == slice(2, 3)
    assert data[box].size < data[2].size / 3
    add_piece(viewer, layer, Piece([data[box].astype(np.float32)], box), "piece")
    layer.visible = False
    settle()
    assert before[..., :3].min() > 0
    assert np.mean(np.abs(viewer.screenshot(flash=False).astype(int) - before) > 1) < 0.002


def test_a_pixels_size_comes_from_all_of_a_layers_transforms(window):
    layer = window.viewer.add_image(
        np.ones((9, 9)), scale=(50, 60), units="nm", affine=[[2, 0, 7], [0, 2, 0], [0, 0, 1]]
    )
    assert (*map(str, snapshot_of(layer).steps), *snapshot_of(layer).origin) == ("100 nm", "120 nm", 7, 0)


def test_other_views_of_a_stack(window):
    viewer, axes = window.viewer, ("z", "y", "x")
    layer = viewer.add_image(np.zeros((100, 300, 400), np.uint8))
    viewer.dims.order = (1, 0, 2)
    window.look_at(layer, (50, 100, 200), 20)
    box, _ = sight_of(viewer, layer).box(layer.data.shape, axes)
    assert (box[1], box[2]) == (slice(0, 300), slice(190, 211))
    assert 30 < box[0].start < 50 < box[0].stop < 70
    viewer.dims.order, viewer.dims.ndisplay = (0, 1, 2), 3
    viewer.reset_view()
    box, shrunk = sight_of(viewer, layer).box(layer.data.shape, axes)
    assert shrunk
    assert [(part.start + part.stop) / 2 for part in box] == pytest.approx([50, 150, 200], abs=1)


def test_a_trial_of_a_lazy_pyramid_lies_beside_it_and_the_window_answers(window):
    viewer, panel, data = window.viewer, window.panel, blurred(3, 2, 200, 240)
    levels = [da.from_array(data[..., ::step, ::step], 64) for step in (1, 2)]
    placing = {"scale": (1, 1, 0.1, 0.1), "translate": (0, 0, 7, -3), "units": ("s", "pixel", "um", "um")}
    layer = viewer.add_image(levels, axis_labels=tuple("tcyx"), **placing)
    other = viewer.add_image(np.zeros((9, 9)), units="um", scale=(0.1, 0.1))
    window.model("gaussian:sigma=0.13x0.18um")
    window.fill(**KNOWN)
    window.look_at(layer, (1, 1, 100, 150), 60)
    assert window.press(panel.try_button) < 3  # on a busy machine; importing or compiling here would take longer
    assert panel.status.text() == "Done", window.said
    box = box_of(result := viewer.layers[-1], layer)
    assert (box[0], box[1], box[3]) == (slice(1, 2), slice(0, 2), slice(120, 181))
    whole = pisdask.restore(data, "gaussian:sigma=1.3x1.8", axes="tcyx", **KNOWN)
    np.testing.assert_allclose(result.data, whole[box], rtol=0.01, atol=0.1)
    assert viewer.dims.point[:2] == (1, 1)
    assert [viewer.canvas.grid.position(n, viewer.layers) for n in (0, 2)] == [(0, 0), (0, 1)]
    assert not other.visible
    click(panel.beside)
    assert other.visible
    assert not viewer.canvas.grid.enabled


def test_the_whole_of_a_file_replaces_nothing_unasked(window, tmp_path):
    viewer, panel, data = window.viewer, window.panel, blurred(80, 90)
    tifffile.imwrite(tmp_path / "cells.tif", data)
    tifffile.imwrite(tmp_path / "psf.tif", KERNEL)
    save_image(open_image(tmp_path / "cells.tif"), tmp_path / "cells-restored.ome.zarr")
    (layer,) = viewer.open(tmp_path / "cells.tif")
    choose(panel.psf.kind, "a file")
    enter(panel.psf.file.line_edit.native, tmp_path / "psf.tif")
    window.fill(**KNOWN)
    for answer in ("Keep it", "Replace"):
        np.testing.assert_array_equal(open_image(tmp_path / "cells-restored.ome.zarr").read().squeeze(), data)
        window.press(panel.whole_button)
        assert "cells-restored.ome.zarr already exists" in dialog().text()
        click(next(button for button in dialog().buttons() if button.text() == answer))
        assert panel.busy == (answer == "Replace")
    window.finish()
    assert "input: TIFF" in window.said
    assert box_of(viewer.layers[-1], layer) == (slice(0, 80), slice(0, 90))
    np.testing.assert_array_equal(viewer.layers[-1].data, pisdask.restore(data, KERNEL, **KNOWN))


def test_layers_in_memory_give_the_same_as_their_pipeline_file_elsewhere(window, tmp_path):
    viewer, panel, data = window.viewer, window.panel, np.moveaxis(blurred(3, 70, 60), 0, 2).clip(0, 255)
    viewer.add_image(data.astype(np.uint8), rgb=True, name="colour")
    viewer.add_image(KERNEL, name="bead")
    choose(panel.psf.kind, "a layer")
    choose(panel.psf.layer, "bead")
    (folder := tmp_path / "here").mkdir()
    enter(panel.output.line_edit.native, folder / "sharp.ome.zarr")
    window.fill(**KNOWN)
    click(panel.save_button)
    enter(name := dialog().findChild(QLineEdit, "fileNameEdit"), "job")
    QTest.keyClick(name, Qt.Key.Key_Return)
    window.finish()
    assert sorted(path.name for path in folder.iterdir()) == ["job-input.zarr", "job-psf.zarr", "job.toml"]
    folder.rename(tmp_path / "there")
    subprocess.run([sys.executable, "-m", "pisdask", "run", "there/job.toml"], cwd=tmp_path, check=True)
    window.press(panel.whole_button)
    assert viewer.layers[-1].rgb, window.said
    there = open_image(tmp_path / "there/sharp.ome.zarr").arranged(("y", "x", "c")).read()
    np.testing.assert_array_equal(viewer.layers[-1].data, there)
    assert there.max() > 1.5 * data.max()


def test_errors_and_warnings_are_plain_text(window, tmp_path):
    np.save(tmp_path / "flat.npy", np.ones((7, 7)))
    panel, name = window.panel, "<b>bold</b> <img src=x>"
    window.press(panel.try_button)
    assert window.said == "error: there is no image layer; open an image first"
    window.viewer.add_image(blurred(60, 60), name=name)
    window.fill(sparsity="<i>much</i>")
    window.press(panel.try_button)
    assert window.said.startswith("error: --sparsity is '<i>much</i>'; give a number")
    window.fill(sparsity="")
    window.model("gaussian:sigma=1,5")
    window.fill(exposure=tmp_path / "flat.npy")
    window.press(panel.try_button)
    assert "warning: " in window.said
    assert "--exposure is 7 x 7" in window.said.partition("error: ")[2]
    assert (panel.layer.currentText(), panel.status.textFormat()) == (name, Qt.TextFormat.PlainText)
    assert (panel.status.text(), len(window.viewer.layers)) == ("Failed", 1)


def start_long_run(window):
    """Returns its processes, once it has workers."""
    window.viewer.add_image(blurred(300, 300))
    window.model("gaussian:sigma=2")
    window.fill(**KNOWN | {"iterations": 100_000})
    click(window.panel.try_button)
    wait(lambda: len(started()) >= 4 or not window.panel.busy)
    assert window.panel.busy, window.said
    return started()


@pytest.mark.parametrize("way", ["cancel", "close"])
def test_stopping_leaves_nothing_running(window, way):
    own = Window() if way == "close" else window
    processes = start_long_run(own)
    own.viewer.close() if way == "close" else click(own.panel.cancel_button)
    wait(lambda: not running(processes) and all(thread.name != "pisdask" for thread in threading.enumerate()), 20)
    assert not running(started())
    if way == "cancel":
        window.finish()
        assert (window.panel.status.text(), len(window.viewer.layers)) == ("Cancelled", 1)
        assert window.panel.try_button.isEnabled()
