import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.skipif(shutil.which("xvfb-run") is None, reason="there is no virtual screen; install xvfb")
def test_the_panel_in_a_real_napari(tmp_path):
    """Qt must not share a process with tests that fork, and napari must not touch the user's own settings."""
    own = {name: str(tmp_path / name) for name in ("XDG_CONFIG_HOME", "XDG_CACHE_HOME")} | {"QT_QPA_PLATFORM": "xcb"}
    screen = ["xvfb-run", "--auto-servernum", "--server-args=-screen 0 1400x900x24 -nolisten tcp"]
    tests = [sys.executable, "-m", "pytest", "--noconftest", "-p", "no:cacheprovider", f"--basetemp={tmp_path / 't'}"]
    done = subprocess.run(
        [*screen, *tests, Path(__file__).with_name("on_screen.py")],
        env=os.environ | own,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
