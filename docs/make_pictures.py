"""Run the commands of the two first-run pages, and draw their pictures."""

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
}


def commands(page):
    """The arguments of each."""
    text = (DOCS / f"{page}.md").read_text("utf-8").replace("\\\n", "")
    return [shlex.split(line) for line in re.findall(r"^    pisdask (.*)", text, re.MULTILINE)]


def draw(page, folder):
    names, plane, zoom = PAGES[page]
    for arguments in commands(page):
        subprocess.run([sys.executable, "-m", "pisdask", *arguments], cwd=folder, check=True)
    planes = [open_image(folder / name).read()[plane] for name in names]
    data = np.isfinite(planes[-1])
    black = np.quantile(planes[0][data], 0.02)
    shown = {title: (part - black) * data for title, part in zip(("Input", "Restored", "Truth"), planes, strict=True)}
    save_picture(shown, DOCS / "images" / f"{page}.png", zoom)


if __name__ == "__main__":
    for page in PAGES:
        with tempfile.TemporaryDirectory() as folder:
            draw(page, Path(folder))
