"""The dock widget: its fields and buttons, and the one action that may be under way."""

import re
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import (
    QCheckBox,
    QFileDialog,
    QGridLayout,
    QLabel,
    QPushButton,
    QScrollArea,
    QVBoxLayout,
    QWidget,
)

from pisdask.errors import InputError, RunError, reason
from pisdask.napari_plugin.choices import Choices, OccupiedError, Piece
from pisdask.napari_plugin.form import OptionForm, add_row, file_field, rows
from pisdask.napari_plugin.pickers import LayerPicker, PsfPicker
from pisdask.napari_plugin.threaded import Errand
from pisdask.napari_plugin.transcript import Transcript, replace_question
from pisdask.napari_plugin.viewing import SideBySide, add_piece, sight_of, snapshot_of

_POLL_MILLISECONDS = 50
_PASSING = ("progress", "tuning")  # topics that only the status line shows
_PSF = "The point spread function: the image of one point of light. A 3-D one restores a stack as a whole."
_OUTPUT = "Where the whole result goes. The ending chooses the format: .ome.zarr, .ome.tif, .tif, .fits, .zarr or .npy."


class Panel(QWidget):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self._viewer, self._grid = napari_viewer, SideBySide(napari_viewer)
        self._errand: Errand | None = None
        self._pair: tuple[Any, ...] = ()
        self._suggested = ""
        self.layer, self.psf, self.output = LayerPicker(napari_viewer), PsfPicker(napari_viewer), file_field("w")
        self.form, self.transcript, self.status = OptionForm(), Transcript(), QLabel()
        self.try_button, self.whole_button = QPushButton("Restore the part in view"), QPushButton("Restore the whole")
        self.save_button, self.cancel_button = QPushButton("Save pipeline file"), QPushButton("Cancel")
        self.beside = QCheckBox("Side by side")
        self.beside.setChecked(True)
        self.status.setTextFormat(Qt.TextFormat.PlainText)
        self._timer = QTimer(self, interval=_POLL_MILLISECONDS)
        self._lay_out()
        self.layer.currentIndexChanged.connect(self._suggest_output)
        self.try_button.clicked.connect(lambda: self._ask("trial"))
        self.whole_button.clicked.connect(lambda: self._ask("whole"))
        self.save_button.clicked.connect(self._ask_where)
        self.cancel_button.clicked.connect(self._cancel)
        self.beside.toggled.connect(self._arrange)
        napari_viewer.layers.events.removed.connect(self._on_removal)
        self._timer.timeout.connect(self._collect)
        self._suggest_output()
        self._set_busy(False)

    @property
    def busy(self) -> bool:
        return self._errand is not None

    def _lay_out(self) -> None:
        fields = rows(page := QWidget())
        add_row(fields, "layer", self.layer, "The image to restore.")
        add_row(fields, "PSF", self.psf, _PSF)
        add_row(fields, "output", self.output.native, _OUTPUT)
        fields.addRow(self.form)
        scroll = QScrollArea(widgetResizable=True)
        scroll.setWidget(page)
        scroll.setMinimumWidth(page.minimumSizeHint().width() + 100)  # with room for an unfolded group
        self.status.setWordWrap(True)
        buttons = QGridLayout()
        grid = (self.try_button, self.beside, self.whole_button, self.save_button, self.cancel_button)
        for number, widget in enumerate(grid):
            buttons.addWidget(widget, *divmod(number, 2))
        layout = QVBoxLayout(self)
        layout.addWidget(scroll, 3)
        layout.addLayout(buttons)
        layout.addWidget(self.status)
        layout.addWidget(self.transcript, 2)

    def _suggest_output(self, *_: Any) -> None:
        """Beside the layer's file, unless the user has named one."""
        if (layer := self.layer.layer) is not None and self.output.line_edit.value == self._suggested:
            path = layer.source.path or "://"
            folder = Path.home() if "://" in path else Path(path).parent
            ending = ".fits" if re.search(r"\.(fits?|fts)\b", path, re.IGNORECASE) else ".ome.zarr"
            name = "-".join(re.findall(r"\w+", layer.name))[:60]
            self._suggested = self.output.line_edit.value = str(folder / f"{name}-restored{ending}")

    def _ask_where(self) -> None:
        dialog = QFileDialog(self, "Save the pipeline file", str(Path(self.output.line_edit.value).parent), "*.toml")
        dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
        dialog.setOption(QFileDialog.Option.DontConfirmOverwrite)  # the action asks, for its copies too
        dialog.setDefaultSuffix("toml")
        dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        dialog.fileSelected.connect(lambda name: self._ask("save", Path(name)))
        dialog.open()

    def _ask(self, action: str, *arguments: Any) -> None:
        self.transcript.begin()
        try:
            if (layer := self.layer.layer) is None:
                raise InputError("there is no image layer; open an image first")
            output = self.output.line_edit.value.strip()
            choices = Choices(snapshot_of(layer), self.psf.psf(), self.form.options(), output)
            self._start(action, layer, choices, (sight_of(self._viewer, layer),) if action == "trial" else arguments)
        except InputError as error:
            self._fail(error)

    def _start(self, action: str, layer: Any, choices: Choices, arguments: tuple[Any, ...]) -> None:
        def work(errand: Errand) -> Any:  # the formats' libraries are slow to import, so that too is done there
            return getattr(import_module("pisdask.napari_plugin.actions"), action)(choices, *arguments, errand)

        self._show = partial(self._add, layer, f"{layer.name} {'trial' if action == 'trial' else 'restored'}")
        self._again: Callable[[], None] = partial(
            self._start, action, layer, replace(choices, overwrite=True), arguments
        )
        self._errand = errand = Errand(work)
        self.destroyed.connect(lambda: errand.cancel())
        self._stage, self._began = "working; a first run compiles for a minute or two", time.monotonic()
        self._set_busy(True)
        self._timer.start()

    def _cancel(self) -> None:
        if self._errand is not None:
            self._errand.cancel()
            self.cancel_button.setEnabled(False)
            self._stage = "stopping"

    def _collect(self) -> None:
        if (errand := self._errand) is None:
            return
        window = self
        while window.parentWidget() is not None:
            window = window.parentWidget()
        if not window.isVisible():  # napari's window or this panel was closed
            self._cancel()
        done = errand.outcome.done()
        while not errand.notes.empty():
            note = errand.notes.get()
            if note.topic in _PASSING:
                self._stage = f"{note.topic}: {note.text}"
            else:
                self.transcript.add(note.topic, note.text)
        self.status.setText(f"{time.monotonic() - self._began:.0f} s, {self._stage}")
        if done:
            self._errand = None
            self._timer.stop()
            self._set_busy(False)
            self._finish(errand)

    def _finish(self, errand: Errand) -> None:
        try:
            errand.check()
            if (piece := errand.outcome.result()) is not None:
                self._show(piece)
        except CancelledError:
            self.status.setText("Cancelled")
        except OccupiedError as error:
            self.status.setText("Nothing was replaced")
            question = replace_question(self, str(error))
            question.accepted.connect(self._again)
            question.open()
        except Exception as error:
            self._fail(error)
        else:
            count = self.transcript.warnings
            self.status.setText("Done" + f", with {count} warning{'s' * (count > 1)} below" * bool(count))

    def _fail(self, error: Exception) -> None:
        ours = isinstance(error, InputError | RunError)
        self.transcript.add("error", str(error) if ours else f"{reason(error)} ({type(error).__name__})")
        self.status.setText("Failed")

    def _add(self, layer: Any, name: str, piece: Piece) -> None:
        self._pair = layer, add_piece(self._viewer, layer, piece, name)
        QTimer.singleShot(_POLL_MILLISECONDS, self._arrange)  # both keep napari busy, so it has a turn in between

    def _on_removal(self, event: Any) -> None:
        if event.value in self._pair:
            self._pair = ()
            self._grid.end()

    def _arrange(self, *_: Any) -> None:
        if self.beside.isChecked() and self._pair and all(layer in self._viewer.layers for layer in self._pair):
            self._grid.show(*self._pair)
        else:
            self._grid.end()

    def _set_busy(self, busy: bool) -> None:
        for button in (self.try_button, self.whole_button, self.save_button):
            button.setEnabled(not busy)
        self.cancel_button.setEnabled(busy)
