"""A field for every option of the settings model. The model alone reads and checks what is typed."""

import html
from functools import partial
from typing import Any

from magicgui.widgets import CheckBox, ComboBox, FileEdit, LineEdit
from qtpy.QtWidgets import QFormLayout, QVBoxLayout, QWidget
from superqt import QCollapsible

from pisdask.settings.schema import METHOD_NAMES, OPTIONS, THREE_WAY, Option, flag

FIRST = ("axes", "sparsity", "resolution")  # what a newcomer sees
_ASKED = ("overwrite",)  # each time, since a tick would be forgotten
_DEFAULT = "default"
SEVERAL = "Put ; between several."


def several(text: str) -> list[str]:
    return [part.strip() for part in text.split(";") if part.strip()]


def tooltip(text: str) -> str:
    """Qt wraps the lines of rich text only."""
    return f"<p>{html.escape(text)}</p>"


def rows(parent: QWidget | None = None) -> QFormLayout:
    layout = QFormLayout(parent)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    return layout


def add_row(layout: QFormLayout, label: str, widget: QWidget, text: str) -> None:
    layout.addRow(label, widget)
    for part in (widget, layout.labelForField(widget)):
        part.setToolTip(tooltip(text))


def file_field(mode: str) -> Any:
    field = FileEdit(mode=mode)
    field.choose_btn.text, field.line_edit.value = "Browse", ""
    return field


def _field(name: str, option: Option) -> tuple[Any, Any]:
    """The widget, and its part that holds the value."""
    if name in THREE_WAY:
        return (field := ComboBox(choices=[(_DEFAULT, ""), ("yes", True), ("no", False)])), field
    if option.metavar is None:
        return (field := CheckBox()), field
    if name == "method" or ("|" in option.metavar and option.metavar == option.metavar.lower()):
        words = METHOD_NAMES if name == "method" else option.metavar.split("|")
        return (field := ComboBox(choices=[(_DEFAULT, ""), *((word, word) for word in words)])), field
    field = file_field("w" if name in ("report", "history", "catalogue") else "r") if "FILE" in option.metavar else None
    text = LineEdit() if field is None else field.line_edit
    text.native.setPlaceholderText("auto" if "[default: auto]" in option.help else option.metavar)
    return text if field is None else field, text


class OptionForm(QWidget):
    """A few options, and the rest folded away by group. A group gets its fields when it is first unfolded."""

    def __init__(self) -> None:
        super().__init__()
        self.fields: dict[str, Any] = {}
        self.more = QCollapsible("More options", collapsedIcon="▶")
        self.groups: dict[str, QCollapsible] = {}
        self._widgets: list[Any] = []  # magicgui's buttons work only while their Python objects live
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self._page(list(FIRST)))
        layout.addWidget(self.more)
        names: dict[str, list[str]] = {}
        for name, option in OPTIONS.items():
            if name not in (*FIRST, *_ASKED):
                names.setdefault(option.group, []).append(name)
        for group, own in names.items():
            self.groups[group] = folded = QCollapsible(group.partition(" (")[0], collapsedIcon="▶")
            folded.toggleButton().setToolTip(tooltip(group))
            folded.toggled.connect(partial(self._unfold, folded, own))
            self.more.addWidget(folded)
        for folded in (self.more, *self.groups.values()):
            folded.layout().setContentsMargins(0, 0, 0, 0)
            folded.setDuration(0)

    def options(self) -> dict[str, Any]:
        """Those that are filled in, as a pipeline file has them."""
        found = {}
        for name, field in self.fields.items():
            value = field.value.strip() if isinstance(field.value, str) else field.value
            if value or (value is False and name in THREE_WAY):
                found[name] = several(str(value)) if OPTIONS[name].repeatable else value
        return found

    def _unfold(self, folded: QCollapsible, names: list[str], _: bool) -> None:
        if names[0] not in self.fields:
            folded.addWidget(self._page(names))
        for own in (folded, self.more):  # a collapsible keeps the height that it had when it was unfolded
            if own.isExpanded():
                own.content().setMaximumHeight(self.maximumHeight())

    def _page(self, names: list[str]) -> QWidget:
        layout = rows(page := QWidget())
        for name in names:
            option = OPTIONS[name]
            widget, self.fields[name] = _field(name, option)
            self._widgets.append(widget)
            text = f"{option.help} {SEVERAL * option.repeatable} In messages it is {flag(name)}."
            add_row(layout, name.replace("_", " "), widget.native, text)
        return page
