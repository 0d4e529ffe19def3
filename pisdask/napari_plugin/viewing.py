"""Between napari's viewer and the plugin's plain values: what is in view, and where a result goes."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pisdask.napari_plugin.choices import Piece
from pisdask.napari_plugin.snapshot import Sight, Snapshot
from pisdask.units import Size

_HEADROOM = 8  # of the contrast slider over the input's white, since restored peaks are higher
_DISPLAY = ("colormap", "gamma", "contrast_limits", "rgb", "axis_labels", "units", "scale", "rotate", "shear")


def snapshot_of(layer: Any) -> Snapshot:
    """A pixel's size and the origin are those on the screen, since a reader may put them into any transform."""
    origin = np.array(layer.data_to_world(np.zeros(layer.ndim)))
    lengths = [np.linalg.norm(layer.data_to_world(step) - origin) for step in np.eye(layer.ndim)]
    signed = (float(f"{length:.9g}") for length in np.copysign(lengths, layer.scale))
    sizes = (Size.of(step, str(unit)) for step, unit in zip(signed, layer.units, strict=True))
    steps = tuple(size if size.kind else Size(size.value) for size in sizes)
    return Snapshot(
        layer.name,
        layer.data[0] if layer.multiscale else layer.data,
        (*layer.axis_labels, *["c"] * layer.rgb),
        (*steps, *[Size(1)] * layer.rgb),
        (*map(float, origin), *[0.0] * layer.rgb),
        layer.source.path,
    )


def _world_units(viewer: Any, layer: Any) -> NDArray[np.float64]:
    """How many of the viewer's units make one of the layer's, along each of the viewer's axes."""
    factors, common = np.ones(viewer.dims.ndim), viewer.layers.extent.units
    if common is not None:
        pairs = zip(layer.units, common[-layer.ndim :], strict=True)
        factors[-layer.ndim :] = [(1 * own).to(unit).magnitude for own, unit in pairs]
    return factors


def _viewbox(viewer: Any) -> NDArray[np.float64]:
    """The height and width in which a layer is drawn, in the screen's pixels."""
    return np.array(viewer.canvas.viewbox_size(viewer.layers), float)


def sight_of(viewer: Any, layer: Any) -> Sight:
    camera, displayed, units = viewer.scene.camera, list(viewer.dims.displayed), _world_units(viewer, layer)
    middle = np.array(viewer.dims.point, float)
    middle[displayed] = camera.center[-len(displayed) :]
    reach = _viewbox(viewer) / camera.zoom / 2
    if len(displayed) == 3:  # from any angle
        reach = np.full(3, np.hypot(*reach))
    corners = np.tile(middle, (2 ** len(displayed), 1))
    corners[:, displayed] += list(itertools.product(*zip(-reach, reach, strict=True)))
    inside = np.array([layer.world_to_data(corner / units) for corner in corners])
    own = (axis - (viewer.dims.ndim - layer.ndim) for axis in displayed)
    edges = {axis: (float(inside[:, axis].min()), float(inside[:, axis].max())) for axis in own if axis >= 0}
    return Sight(tuple(map(float, inside.mean(axis=0))), edges)


def add_piece(viewer: Any, layer: Any, piece: Piece, name: str) -> Any:
    """A new layer that lies exactly on its part of `layer`, and is displayed like it."""
    corner = layer.data_to_world([part.start for part in piece.box[: layer.ndim]])
    point, multiscale = viewer.dims.point, len(piece.levels) > 1
    added = viewer.add_image(
        piece.levels if multiscale else piece.levels[0],
        name=name,
        multiscale=multiscale,
        translate=layer.affine.inverse(corner),
        affine=np.array(layer.affine.affine_matrix),
        **{key: getattr(layer, key) for key in _DISPLAY},
    )
    (black, white), (least, most) = layer.contrast_limits, layer.contrast_limits_range
    added.contrast_limits_range = least, max(most, black + _HEADROOM * (white - black))
    viewer.dims.point = point
    return added


class SideBySide:
    """Shows two layers alone, in napari's grid, and afterwards puts things back."""

    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self._hidden: list[Any] = []
        self._grid: dict[str, Any] | None = None

    def show(self, left: Any, right: Any) -> None:
        viewer, grid, camera = self._viewer, self._viewer.canvas.grid, self._viewer.scene.camera
        self._grid = self._grid or {key: getattr(grid, key) for key in ("enabled", "shape", "stride")}
        others = [layer for layer in viewer.layers if layer.visible and layer not in (left, right)]
        self._hidden += others
        for layer in (*others, left, right):
            layer.visible = layer not in others
        in_order = viewer.layers.index(left) < viewer.layers.index(right)
        self._arrange({"shape": (1, -1), "stride": 1 if in_order else -1, "enabled": True})
        if viewer.dims.ndisplay == 2 and min(displayed := list(viewer.dims.displayed)) >= viewer.dims.ndim - right.ndim:
            own, units = np.subtract(displayed, viewer.dims.ndim), _world_units(viewer, right)[displayed]
            ends, step = right.extent.world[:, own] * units, right.extent.step[own] * units
            camera.center = tuple(ends.mean(axis=0))
            camera.zoom = float(min(_viewbox(viewer) / (ends[1] - ends[0] + step)))

    def end(self) -> None:
        if self._grid is not None:
            for layer in self._hidden:
                layer.visible = True
            self._arrange(self._grid)
        self._hidden, self._grid = [], None

    def _arrange(self, values: dict[str, Any]) -> None:
        """napari resets the view when its grid changes."""
        camera, grid = self._viewer.scene.camera, self._viewer.canvas.grid
        view = {key: getattr(camera, key) for key in ("center", "zoom", "angles")}
        for target, changes in ((grid, values), (camera, view)):
            for key, value in changes.items():
                setattr(target, key, value)
