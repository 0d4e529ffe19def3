import subprocess
import sys
import time
import tomllib
from pathlib import Path

import numpy as np
import psutil
import pytest
from survivors import running

ROOT = Path(__file__).parents[2]


def test_the_manifest_is_valid_and_ships():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    package, name = project["project"]["entry-points"]["napari.manifest"]["pisdask"].split(":")
    assert f"{package.removeprefix('pisdask.')}/{name}" in project["tool"]["setuptools"]["package-data"]["pisdask"]
    script = "import npe2; print(npe2.PluginManifest.from_distribution('pisdask').contributions.widgets[0].command)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "pisdask.panel"


def test_the_package_imports_neither_napari_nor_qt():
    script = "import sys, pisdask.cli.main; from pisdask import *; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"napari", "qtpy", "PySide6", "magicgui", "pisdask.napari_plugin"} & {*modules}


@pytest.mark.slow
def test_a_run_ends_when_its_window_is_killed(tmp_path):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).poisson(20, (300, 300)))
    (job := tmp_path / "job.toml").write_text(
        'input="a.npy"\noutput="b.npy"\npsf="gaussian:sigma=2"\niterations=100000'
    )
    script = (
        "import pathlib, sys; from pisdask.napari_plugin.child_process import Errand, run_pipeline;"
        "Errand(lambda errand: run_pipeline(pathlib.Path(sys.argv[1]), errand)).outcome.result()"
    )
    with psutil.Popen([sys.executable, "-c", script, job]) as window:
        while len(processes := window.children(recursive=True)) < 4:
            assert window.poll() is None
            time.sleep(0.1)
        window.kill()
    deadline = time.monotonic() + 20
    while running(processes) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert not running(processes)
