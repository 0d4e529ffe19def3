"""The dashboard page and the report in a real browser."""

import json
import os
import re
import shutil
from urllib.parse import urlsplit

import pytest
from clusters import ended
from distributed import Client
from fields import FIXED, blurred, flags, poisson, save_zarr, texture
from playwright.sync_api import expect, sync_playwright

from pisdask.monitor import dashboard
from pisdask.monitor.tile_map import TileMap

NAME = "<img src=x onerror=alert(1)> & co"
RUN = ["in.zarr", f"{NAME}.zarr", "--psf", "gaussian:sigma=2"]


@pytest.fixture(autouse=True)
def mosaic(tmp_path):
    save_zarr(tmp_path / "in.zarr", poisson(blurred(texture((288, 384), 200)) + 5))


@pytest.fixture
def page():
    """Fails the test on any script error, dialog or request that leaves this computer."""
    if not (chromium := os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("there is no chromium on PATH or in $CHROMIUM")
    faults = []

    def route(request):
        if urlsplit(request.request.url).hostname in (None, "127.0.0.1"):
            request.continue_()
        else:
            faults.append(request.request.url)
            request.abort()

    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=chromium) as browser:
        opened = browser.new_page()
        opened.route("**/*", route)
        opened.on("pageerror", lambda error: faults.append(error))
        opened.on("dialog", lambda dialog: faults.append(dialog.message))
        opened.on("console", lambda message: message.type == "error" and faults.append(message.text))
        yield opened
    assert faults == []


@pytest.mark.slow
def test_a_run_is_watched_live_and_judged_afterwards(page, processes, scheduler, tmp_path):
    options = FIXED | {"iterations": 3000, "tile": 96, "halo": 32, "report": "r.html"}
    with Client(scheduler, set_as_default=False) as client:
        client.get_task_stream()
        run = processes.restore(*RUN, *flags(options), "--scheduler", scheduler)
        page.goto(next(line for line in run.stderr if line.startswith("tile map: ")).split()[-1])
        section = page.locator("section", has_text=NAME)
        expect(section.locator(".running")).to_have_text(re.compile("[12]"), timeout=60_000)
        expect(section.locator(".tiles")).to_have_text("12 of 12", timeout=120_000)
        assert ended(run).code == 0
        names = {str(task["key"]).strip("('").split("-")[0] for task in client.get_task_stream()}
    assert {"tune", "restore"} <= names
    expect(section.locator(".stage")).to_have_text("done")
    colour = "canvas => [...canvas.getContext('2d').getImageData(3, 3, 1, 1).data]"
    assert section.locator("canvas").first.evaluate(colour) == [0x2F, 0x8F, 0x6B, 255]

    page.goto((tmp_path / "r.html").as_uri())
    expect(page.locator("h1")).to_have_text(f"{NAME}.zarr")
    assert page.evaluate("[...document.images].filter(image => image.naturalWidth).length") == 13
    pair = page.locator(".pair").last
    pictures = [page.locator("input").last.fill(value) or pair.screenshot() for value in ("0", "100")]
    assert pictures[0] != pictures[1]


def test_the_run_goes_on_without_the_page(restore_cli, monkeypatch):
    monkeypatch.setattr(dashboard, "_receive", lambda *_, **__: 1 / 0)
    done = restore_cli(*RUN, *flags(FIXED | {"iterations": 1}))
    assert done.json["tiles_computed"] == 1
    assert "tile map: not available" in done.err


def test_the_map_of_a_million_tiles_is_small():
    tiles = TileMap((2, 1001, 500), (1, 2))
    tiles.finish((1, 1000, 499), 1.5)
    tiles.finish((0, 1000, 499), 0.9)
    tiles.fail((0, 0, 0))
    snapshot = tiles.snapshot()
    assert sum(map(sum, snapshot["tiles"])) == 1_001_000
    assert (snapshot["done"][-1][-1], snapshot["fit"][-1][-1], snapshot["failed"][0][0]) == (2, 1.5, 1)
    assert len(json.dumps(snapshot)) < 40_000
