"""Run the commands of the first-run pages, and draw their pictures."""

import re
import shlex
import subprocess
import sys
import tempfile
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


if __name__ == "__main__":
    for page in sys.argv[1:] or PAGES:
        with tempfile.TemporaryDirectory() as folder:
            draw(page, Path(folder))
