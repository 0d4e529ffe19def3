"""Run the commands of the first-run pages, and draw their pictures.

That of the napari plugin needs a screen, so it is made only when named:

    xvfb-run -a -s "-screen 0 1280x800x24" python docs/make_pictures.py napari
"""

import re
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from pisdask.evaluation.picture import save_picture
from pisdask.formats.opening import open_image

DOCS = Path(__file__).parent
PAGES = {
    "astronomy": (("field.fits", "sharp.fits", "coadd-truth.zarr"), np.s_[:], 1),
    "microscopy": (("stack.ome.tif", "sharp.ome.zarr", "cells-truth.zarr"), np.s_[0, 10], 2),
    "exposures": (("night0.fits", "deep.fits", "truth.npy"), np.s_[:384, :384], 1),
    "tile-scan": (("laid.npy", "mosaic.ome.zarr", "truth.npy"), np.s_[:], 1),
}


def commands(page):
    """The arguments of each."""
    text = (DOCS / f"{page}.md").read_text("utf-8").replace("\\\n", "")
    return [shlex.split(line) for line in re.findall(r"^    pisdask (.*)", text, re.MULTILINE)]


def follow(page, folder):
    """Run its commands, and after the first of them its Python. Returns what each printed."""
    first, *rest = (["-m", "pisdask", *arguments] for arguments in commands(page))
    scripts = re.findall(r"```python\n(.*?)```", (DOCS / f"{page}.md").read_text("utf-8"), re.DOTALL)
    steps = [first, *(["-c", script] for script in scripts), *rest]
    return [
        subprocess.check_output([sys.executable, *step], cwd=folder, stderr=subprocess.STDOUT, text=True)
        for step in steps
    ]


def draw(page, folder):
    names, plane, zoom = PAGES[page]
    sys.stdout.writelines(follow(page, folder))
    planes = [open_image(folder / name).read()[plane] for name in names]
    data = np.isfinite(planes[-1])
    black = np.quantile(planes[0][data], 0.02)
    shown = {title: (part - black) * data for title, part in zip(("Input", "Restored", "Truth"), planes, strict=True)}
    save_picture(shown, DOCS / "images" / f"{page}.png", zoom)


def photograph(folder):
    """A trial in napari, on simulated cells."""
    import napari
    from PIL import Image
    from qtpy.QtTest import QTest

    psf = "gaussian:sigma=2"
    simulate = ["simulate", "cells.zarr", "--shape", "512,512", "--scene", "cells", "--psf", psf]
    subprocess.run([sys.executable, "-m", "pisdask", *simulate], cwd=folder, check=True)
    viewer = napari.Viewer()
    viewer.window.resize(1200, 640)
    viewer.add_image(open_image(folder / "cells.zarr").read(), name="cells", colormap="magma")
    _, panel = viewer.window.add_plugin_dock_widget("pisdask", "Restore")
    panel.psf.kind.setCurrentText("a model")
    panel.psf.model.setCurrentText(psf)
    panel.output.line_edit.value = "cells-restored.ome.zarr"
    QTest.qWait(500)
    viewer.scene.camera.zoom *= 3
    for _ in range(2):  # the second fills the half of the window that the first leaves it
        panel.try_button.click()
        while panel.busy:
            QTest.qWait(1)
            time.sleep(0.05)
        QTest.qWait(1000)
    Image.fromarray(viewer.window.screenshot(flash=False)[..., :3]).quantize(128).save(DOCS / "images" / "napari.png")
    viewer.close()


if __name__ == "__main__":
    for page in sys.argv[1:] or PAGES:
        with tempfile.TemporaryDirectory() as folder:
            photograph(Path(folder)) if page == "napari" else draw(page, Path(folder))
