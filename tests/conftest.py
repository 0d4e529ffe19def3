import json
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
from click.testing import CliRunner
from distributed import LocalCluster
from hypothesis import settings

from pisdask.cli.main import main

settings.register_profile("quick", derandomize=True, max_examples=20, deadline=None, database=None)
settings.load_profile("quick")

PISDASK = str(Path(sys.executable).with_name("pisdask"))


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)

    def refused(self, *words):
        """Exit 2, with one error line that has all the words."""
        errors = [line for line in self.err.splitlines() if line.startswith("error:")]
        assert (self.code, len(errors)) == (2, 1), self.err
        assert self.err.endswith(errors[0] + "\n")
        assert all(word in errors[0] for word in words), errors[0]


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """The command, run in this process and in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        result = CliRunner().invoke(main, list(map(str, arguments)), prog_name="pisdask", catch_exceptions=False)
        return Outcome(result.exit_code, result.stdout, result.stderr)

    return run


@pytest.fixture
def shell(tmp_path):
    """The installed command, in a process of its own."""

    def run(*arguments):
        done = subprocess.run(
            [PISDASK, *map(str, arguments)], cwd=tmp_path, capture_output=True, text=True, timeout=300
        )
        return Outcome(done.returncode, done.stdout, done.stderr)

    return run


@pytest.fixture(scope="session")
def scheduler():
    """A real cluster of two worker processes, shared by the tests that need no cluster of their own."""
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        yield cluster.scheduler_address


@pytest.fixture
def restore_cli(cli, scheduler):
    return lambda *arguments: cli("restore", *arguments, "--scheduler", scheduler, "--json")


@pytest.fixture(scope="session")
def samples():
    """A folder of public images, which the project does not ship."""
    folder = Path(os.environ.get("PISDASK_SAMPLES", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("set PISDASK_SAMPLES to a folder of public sample images")
    return folder


@pytest.fixture
def processes(tmp_path):
    from clusters import Processes

    with Processes(tmp_path) as started:
        yield started
