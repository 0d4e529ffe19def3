"""The panel's messages. They hold names of files and layers, so nothing here is rich text."""

from qtpy.QtCore import Qt
from qtpy.QtGui import QColor, QTextCharFormat
from qtpy.QtWidgets import QMessageBox, QPlainTextEdit, QWidget

_MOST_LINES = 2000
_COLOURS = {"warning": "#d98200", "error": "#f0504a"}  # legible in napari's dark and light themes


class Transcript(QPlainTextEdit):
    def __init__(self) -> None:
        super().__init__()
        self.setReadOnly(True)
        self.setMaximumBlockCount(_MOST_LINES)
        self.setPlaceholderText("Zoom in on a part, and try it. What pisdask finds, and any warnings, appear here.")
        self.warnings = 0

    def begin(self) -> None:
        self.clear()
        self.warnings = 0

    def add(self, topic: str, text: str) -> None:
        style = QTextCharFormat()
        if topic in _COLOURS:
            style.setForeground(QColor(_COLOURS[topic]))
        self.setCurrentCharFormat(style)
        self.appendPlainText(f"{topic}: {text}" if text else topic)
        self.warnings += topic == "warning"


def replace_question(parent: QWidget, cause: str) -> QMessageBox:
    """It emits `accepted` for yes."""
    box = QMessageBox(QMessageBox.Icon.Warning, "pisdask", "", parent=parent)
    box.setTextFormat(Qt.TextFormat.PlainText)
    box.setText(f"{cause}.\n\nReplace it?")
    box.addButton("Replace", QMessageBox.ButtonRole.AcceptRole)
    box.setDefaultButton(box.addButton("Keep it", QMessageBox.ButtonRole.RejectRole))
    box.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
    return box
