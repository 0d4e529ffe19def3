import io
import itertools
import re
import sys

import numpy as np
import pytest
from fields import FIXED, blurred, flags, poisson, texture

from pisdask.cli import console
from pisdask.file_run import run_file
from pisdask.monitor.events import Note, TuningRound
from pisdask.pipeline.batch import expand, run_batch
from pisdask.settings.schema import validated

PSF = "gaussian:sigma=2"
SKY_ONLY = {name: value for name, value in FIXED.items() if name != "background"}


def saved(path, *channels):
    np.save(path, np.broadcast_to(poisson(blurred(texture((48, 64), 200)) + 5), (*channels, 48, 64)))
    return str(path)


def rounds_of(events, channel):
    """The counts of each round, which must rise from none to all before the next begins."""
    own = [event for event in events if isinstance(event, TuningRound) and event.channel == channel]
    rounds = [list(group) for _, group in itertools.groupby(own, lambda event: event.number)]
    assert [group[0].number for group in rounds] == list(range(1, len(rounds) + 1))
    for group in rounds:
        done = [event.done for event in group]
        assert (done, done[0], done[-1]) == (sorted(done), 0, group[0].total)
    return len(rounds)


@pytest.mark.parametrize("place", ["dry run", "cluster"])
def test_each_channel_counts_the_tasks_of_its_rounds(place, tmp_path, request):
    options = {"dry_run": True} if place == "dry run" else {"scheduler": request.getfixturevalue("scheduler")}
    settings, events = validated(SKY_ONLY | options | {"axes": "cyx"}), []
    run_file(saved(tmp_path / "in.npy", 2), tmp_path / "out.zarr", PSF, settings, events.append)
    assert rounds_of(events, 0) == rounds_of(events, 1) >= 2
    assert not rounds_of(events, None)


def test_a_batch_shows_only_the_tuning_that_it_does_once(tmp_path):
    inputs = [saved(tmp_path / f"{name}.npy") for name in "ab"]
    keys = FIXED | {"input": inputs, "output": str(tmp_path / "{name}.zarr"), "psf": PSF, "dry_run": True}
    for once in (False, True):
        events = []
        assert not any(job.error for job in run_batch(expand(keys | {"gain": "auto"}), events.append, tune_once=once))
        assert bool(rounds_of(events, None)) == once


def test_the_command_keeps_it_off_stdout_and_out_of_quiet_runs(cli, monkeypatch):
    monkeypatch.setattr(console, "_BRIEF_SECONDS", 0)
    command = "restore", saved("in.npy"), "out.zarr", "--psf", PSF, *flags(SKY_ONLY), "--dry-run", "--json"
    usual, verbose, quiet = (cli(*command, *level) for level in ([], ["--verbose"], ["--quiet"]))
    assert usual.json["settings"] == verbose.json["settings"] == quiet.json["settings"]
    assert "tuning: round 1, 0/1 tasks, 00:00 so far\n" in usual.err
    assert "tuning: round 2, 1/1 tasks" in verbose.err
    assert not quiet.err


def shown(monkeypatch, times, terminal):
    """What a round prints whose tasks end at those `times`."""
    stream, now = io.StringIO(), [0.0]
    monkeypatch.setattr(stream, "isatty", lambda: terminal)
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(console, "_level", None)
    monkeypatch.setattr(console, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
    with console.display() as listener:
        for done, now[0] in enumerate(times):
            listener(TuningRound(1, done, len(times) - 1))
        listener(Note("settings", "found"))
    listener(TuningRound(2, 0, 1))
    return stream.getvalue()


def test_a_log_passes_over_brief_tuning_and_then_gets_a_line_every_ten_seconds(monkeypatch):
    assert shown(monkeypatch, [50, 50.3, 50.9], False) == "settings: found\n"
    assert shown(monkeypatch, [50, 52, 53, 61, 63], False).splitlines() == [
        "tuning: round 1, 1/4 tasks, 00:02 so far",
        "tuning: round 1, 4/4 tasks, 00:13 so far",
        "settings: found",
    ]


def test_a_terminal_gets_one_line_that_is_erased(monkeypatch):
    text = shown(monkeypatch, [50, 50.3, 52], True)
    assert re.findall(r"\rtuning: round 1, (\d)/2", text) == list("012")
    assert re.fullmatch(r"[^\n]*\r +\rsettings: found\n", text)
