"""A real napari with the plugin's panel, worked by mouse and keyboard."""

import time
from itertools import pairwise

import napari
from qtpy.QtCore import QEventLoop, QPoint, Qt, QTimer
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QScrollArea

from pisdask.settings.schema import OPTIONS


def wait(condition, seconds=200):
    """Run the event loop until then. Returns its longest stall in seconds."""
    loop, timer, ticks = QEventLoop(), QTimer(interval=5), [time.monotonic()]

    def tick():
        ticks.append(time.monotonic())
        if condition() or ticks[-1] > ticks[0] + seconds:
            loop.quit()

    timer.timeout.connect(tick)
    timer.start()
    loop.exec()
    timer.stop()
    assert condition()
    return max(later - earlier for earlier, later in pairwise(ticks))


def settle(seconds=0.05):
    end = time.monotonic() + seconds
    return wait(lambda: time.monotonic() > end)


def click(widget):
    """Through its window, so that a widget that is hidden or covered gets no click."""
    settle()
    for scroll in widget.window().findChildren(QScrollArea):
        if scroll.isAncestorOf(widget):
            scroll.ensureWidgetVisible(widget)
    assert widget.isVisible()
    place = widget.mapTo(widget.window(), QPoint(10, widget.height() // 2))
    QTest.mouseClick(widget.window().windowHandle(), Qt.MouseButton.LeftButton, pos=place)


def enter(line, text):
    click(line)
    line.selectAll()
    QTest.keyClick(line, Qt.Key.Key_Delete)
    QTest.keyClicks(line, str(text))


def choose(box, text):
    """By the arrow keys."""
    QTest.keyClick(box, Qt.Key.Key_Home)
    for _ in range(box.findText(text)):
        QTest.keyClick(box, Qt.Key.Key_Down)
    assert box.currentText() == text


def dialog():
    wait(lambda: QApplication.activeModalWidget() is not None, 5)
    return QApplication.activeModalWidget()


class Window:
    def __init__(self):
        self.viewer = napari.Viewer()
        self.viewer.window.resize(1280, 860)
        self.open_panel()

    def open_panel(self):
        self.dock, self.panel = self.viewer.window.add_plugin_dock_widget("pisdask", "Restore")
        settle()

    @property
    def said(self):
        return self.panel.transcript.toPlainText()

    def fill(self, **options):
        """Unfolding each one's group."""
        form = self.panel.form
        for name, value in options.items():
            for folded in (form.more, form.groups[OPTIONS[name].group]):
                if not (folded.isExpanded() or (name in form.fields and form.fields[name].native.isVisible())):
                    click(folded.toggleButton())
            field = form.fields[name].native
            click(field) if value is True else enter(field, value)

    def model(self, spec):
        choose(self.panel.psf.kind, "a model")
        enter(self.panel.psf.model.lineEdit(), spec)

    def look_at(self, layer, place, width, units=1):
        """Move the sliders and the camera to a pixel of the layer, with so many pixels across the view.

        `units` of the viewer make one of the layer's.
        """
        viewer = self.viewer
        viewer.dims.point = world = [units * at for at in layer.data_to_world(place)]
        viewer.scene.camera.center = [world[axis] for axis in viewer.dims.displayed]
        viewer.scene.camera.zoom = viewer.canvas.viewbox_size(viewer.layers)[1] / abs(width * layer.scale[-1] * units)
        settle()

    def finish(self):
        return max(wait(lambda: not self.panel.busy), settle(0.2))

    def press(self, button):
        """Returns the event loop's longest stall until the action has ended, the click's own included."""
        settle()
        start = time.monotonic()
        click(button)
        return max(time.monotonic() - start - 0.05, self.finish())
