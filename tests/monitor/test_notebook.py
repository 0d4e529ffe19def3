"""In a real kernel, whose messages are what a notebook would draw."""

import os
import sys
import time
from pathlib import Path

import pytest
from jupyter_client import KernelManager
from jupyter_client.kernelspec import KernelSpec
from skies import DATA, PSF, SOLVER

import pisdask
from pisdask.monitor import notebook

# A solve is as slow as the test needs, however quick the machine is.
PRELUDE = """
import sys, time
sys.modules["ipywidgets"] = None
import numpy as np, pisdask
from skies import *
from pisdask.pipeline.tiling.tile import Restorer
from pisdask.tuning.channel import ChannelTuning

def slowed(kind, pause):
    call = kind.__call__
    kind.__call__ = lambda self, *arguments: (pause(*arguments), call(self, *arguments))[1]

each_tile = each_round = lambda: None
slowed(Restorer, lambda *_: each_tile())
slowed(ChannelTuning, lambda read, mapper, *_: mapper(lambda _: each_round(), [0, 1]))
pisdask.restore(DATA, PSF, **SOLVER);
"""


class Cell:
    """`shown` has each text of its one display, `others` all other output, and `ending` the name of its error."""

    def __init__(self, manager, client, code, interrupt=False):
        self.shown, self.pages, self.others, self.ending, names = [], [], [], None, set()
        request = client.execute(code)
        while (message := client.get_iopub_msg(timeout=200))["content"].get("execution_state") != "idle" or (
            message["parent_header"].get("msg_id") != request
        ):
            kind, content = message["msg_type"], message["content"]
            if kind.endswith("display_data"):
                assert message["parent_header"]["msg_id"] == request
                assert kind == ("update_display_data" if self.shown else "display_data")
                names.add(content["transient"]["display_id"])
                self.shown.append(content["data"]["text/plain"])
                self.pages.append(content["data"]["text/html"])
                if interrupt and "tiles" in self.shown[-1]:
                    interrupt = manager.interrupt_kernel()
            elif kind == "error":
                self.ending = content["ename"]
            elif kind in ("stream", "execute_result"):
                self.others.append(content)
        assert client.get_shell_msg(timeout=20)["parent_header"]["msg_id"] == request
        assert len(names) <= 1
        assert not self.shown or self.shown[-1] == self.pages[-1] == ""

    def shows(self, words):
        return any(words in text for text in self.shown)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kernel")
    manager = KernelManager(ip="127.0.0.1", connection_file=str(folder / "kernel.json"))
    manager._kernel_spec = KernelSpec(argv=[sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"])
    path = os.pathsep.join(str(Path(own).parents[1]) for own in (pisdask.__file__, __file__))
    manager.start_kernel(cwd=folder, env=os.environ | {"PYTHONPATH": path, "IPYTHONDIR": str(folder)})
    client = manager.client()
    try:
        client.start_channels()
        client.wait_for_ready(60)
        while client.shell_channel.msg_ready():
            client.get_shell_msg()
        assert Cell(manager, client, PRELUDE).ending is None
        yield lambda code, **options: Cell(manager, client, code, **options)
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


@pytest.mark.parametrize(
    "call",
    [
        "restore(DATA, PSF",
        pytest.param("measure(DATA, PSF, keep_noise=True", marks=pytest.mark.slow),
        pytest.param("combine([DATA, field(1)], PSF", marks=pytest.mark.slow),
    ],
)
def test_a_long_call_shows_tuning_and_tiles_and_leaves_nothing(run, call):
    pauses = "each_round, each_tile = lambda: time.sleep(0.8), lambda: time.sleep(0.4)"
    cell = run(f"{pauses}\nfound = pisdask.{call}, tile=32, **SOLVER)")
    assert (cell.ending, cell.others) == (None, [])
    assert cell.shows("tuning, round 1, 1/2 tasks")
    assert cell.shows("/4 tiles, 00:0")
    assert any('<progress value="' in page for page in cell.pages)


def test_a_quick_call_shows_nothing(run):
    quick = "pisdask.monitor.notebook._QUICK_SECONDS"  # on a busy machine no call is surely over in a second
    cell = run(
        f"each_tile = each_round = lambda: None\nusual, {quick} = {quick}, 30\n"
        f"pisdask.restore(DATA, PSF, **SOLVER)\n{quick} = usual"
    )
    assert (cell.shown, cell.others, cell.ending) == ([], [], None)


@pytest.mark.slow
def test_an_error_leaves_only_itself(run):
    cell = run("each_round, each_tile = int, lambda: time.sleep(1.5) + 1\npisdask.restore(DATA, PSF, **SOLVER)")
    assert (cell.shows("0/1 tiles"), cell.ending, cell.others) == (True, "TypeError", [])


def test_an_interrupt_ends_the_display_for_good(run):
    code = "each_round, each_tile = int, lambda: time.sleep(1)\npisdask.restore(DATA, PSF, tile=16, **SOLVER)"
    assert run(code, interrupt=True).ending == "KeyboardInterrupt"
    assert run("time.sleep(0.6)").shown == []


@pytest.mark.slow
def test_a_run_on_files_shows_its_tiles_and_its_dashboard(run):
    cell = run(
        "np.save('in.npy', np.tile(DATA, (8, 8)))\n"
        "options = dict(workers=1, tile=64, iterations=200, dashboard_address='127.0.0.1:0')\n"
        "summary = pisdask.restore_file('in.npy', 'out.zarr', PSF, **SOLVER | options)"
    )
    assert (cell.ending, cell.shows("/56 tiles")) == (None, True)
    assert any('<a href="http://127.0.0.1:' in page for page in cell.pages)


def test_a_script_shows_nothing(capfd, monkeypatch):
    pytest.importorskip("IPython")  # loaded, but without a kernel
    monkeypatch.setattr(notebook, "_QUICK_SECONDS", 0)
    with notebook.progress_in_notebook():
        time.sleep(0.1)
        pisdask.restore(DATA, PSF, **SOLVER)
    assert capfd.readouterr() == ("", "")
