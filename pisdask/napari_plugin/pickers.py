"""The fields that choose a layer and a PSF."""

from pathlib import Path
from typing import Any

from napari.layers import Image
from qtpy.QtWidgets import QComboBox, QVBoxLayout, QWidget

from pisdask.errors import InputError
from pisdask.napari_plugin.form import SEVERAL, file_field, several, tooltip
from pisdask.napari_plugin.snapshot import Snapshot
from pisdask.napari_plugin.viewing import snapshot_of

AUTO, MODEL, FILE, LAYER = "auto: from the image", "a model", "a file", "a layer"
EXAMPLES = (
    "gaussian:sigma=2",
    "gaussian:sigma=3,1.5,1.5",
    "moffat:fwhm=4",
    "airy:radius=3",
    "widefield",
    "widefield:na=1.4,ni=1.515,wavelength=520nm,pixel=0.3,0.1,0.1um",
    "confocal",
    "spinning-disk",
    "two-photon",
    "light-sheet",
    "delta",
)
_MODELS = "Choose one and edit its numbers. A microscope's name alone takes the optics from the image's file."


def _narrow(box: QComboBox) -> QComboBox:
    """A long entry must not widen the panel."""
    box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    box.setMinimumContentsLength(12)
    return box


class LayerPicker(QComboBox):
    """Lists the viewer's image layers, and keeps its choice as they come and go."""

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self._viewer, self._layers = viewer, list[Any]()
        _narrow(self)._list()
        events = viewer.layers.events
        for event in (events.inserted, events.removed, events.moved, events.renamed):
            event.connect(self._list)

    @property
    def layer(self) -> Any:
        return self._layers[self.currentIndex()] if self.currentIndex() >= 0 else None

    def _list(self, _: Any = None) -> None:
        before = self.layer
        wanted = self._viewer.layers.selection.active if before is None else before
        self._layers = [layer for layer in self._viewer.layers if isinstance(layer, Image)]
        self.blockSignals(True)
        self.clear()
        self.addItems([layer.name for layer in self._layers])
        if wanted in self._layers:
            self.setCurrentIndex(self._layers.index(wanted))
        self.blockSignals(False)
        if self.layer != before:
            self.currentIndexChanged.emit(self.currentIndex())


class PsfPicker(QWidget):
    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self.kind, self.model, self.layer = QComboBox(), _narrow(QComboBox()), LayerPicker(viewer)
        self.file = file_field("r")
        self.model.setEditable(True)
        self.model.addItems(EXAMPLES)
        self.model.setToolTip(tooltip(f"{_MODELS} {SEVERAL}"))
        self._details = {MODEL: self.model, FILE: self.file.native, LAYER: self.layer}
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        for widget in (self.kind, *self._details.values()):
            layout.addWidget(widget)
        self.kind.currentTextChanged.connect(self._show)
        self.kind.addItems([AUTO, *self._details])

    def psf(self) -> Snapshot | list[str]:
        kind = self.kind.currentText()
        if kind == LAYER and self.layer.layer is not None:
            return snapshot_of(self.layer.layer)
        files = several(self.file.line_edit.value)
        named = {
            AUTO: ["auto"],
            MODEL: several(self.model.currentText()),
            FILE: [name if "://" in name else str(Path(name).expanduser().absolute()) for name in files],
        }
        if not named.get(kind):
            raise InputError(f"there is no PSF; choose {kind}, or another kind of PSF")
        return named[kind]

    def _show(self, chosen: str) -> None:
        for kind, widget in self._details.items():
            widget.setVisible(kind == chosen)
