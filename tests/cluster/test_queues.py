"""Batch queues: the scripts of all four, the local job runner, and a real one-node SLURM where it is installed."""

import asyncio
import getpass
import os
import shlex
import shutil
import socket
import subprocess

import numpy as np
import pytest
from clusters import free_port, wait_for
from fields import FIXED, blurred, flags, load_zarr, poisson, save_zarr, texture

import pisdask
from pisdask.cluster import queues
from pisdask.cluster.submissions import Submissions
from pisdask.settings.schema import QUEUE_NAMES, Settings

IMAGE = poisson(blurred(texture((100, 150), 100)) + 5)
JOB = ["restore", "in.zarr", "out.zarr", "--psf", "gaussian:sigma=2", "--tile", 64, *flags(FIXED), "--json"]
JOB += [
    "--cluster",
    "slurm",
    "--workers",
    2,
    "--memory-limit",
    "1GB",
    "--dashboard-address",
    0,
    "--worker-timeout",
    120,
]


@pytest.fixture(autouse=True)
def source(tmp_path):
    save_zarr(tmp_path / "in.zarr", IMAGE)


def assert_restored(outcome, tmp_path):
    assert outcome.json["tiles_computed"] == 6
    np.testing.assert_array_equal(
        load_zarr(tmp_path / "out.zarr"), pisdask.restore(IMAGE, "gaussian:sigma=2", tile=64, **FIXED)
    )


@pytest.mark.parametrize(
    ("name", "directive"),
    list(zip(QUEUE_NAMES, ["#SBATCH -p long", "#PBS -q long", "#$ -q long", "#BSUB -q long"], strict=True)),
)
def test_the_job_scripts(name, directive):
    options = {"queue": "long", "job-script-prologue": ["module load python", "echo a,b"]}
    options |= {"use_stdin": "1"} if name == "lsf" else {}
    with queues.queue_cluster(
        Settings(cluster=name, cluster_option=options), 4, 2**33, "127.0.0.1", "127.0.0.1:0", Submissions()
    ) as cluster:
        script = cluster.job_script()
    for words in (
        directive,
        "module load python\necho a,b\n",
        "tcp://127.0.0.1:",
        "--nthreads 4",
        "--memory-limit 8.00GiB",
    ):
        assert words in script


def script_with(name, *options):
    settings = Settings(cluster=name, cluster_option=(*options, *["use_stdin=no"] * (name == "lsf")))
    with queues.queue_cluster(settings, 1, 2**30, "127.0.0.1", "127.0.0.1:0", Submissions()) as cluster:
        return cluster.job_script()


def test_values_reach_the_script_as_typed():
    script = script_with("slurm", "account=0123", "queue=007", "nanny=false", "job_cpu=8", "walltime=30", "security=no")
    for words in ("-A 0123\n", "-p 007\n", "--no-nanny", "--cpus-per-task=8\n", "-t 30\n", "tcp://"):
        assert words in script
    assert "\napptainer exec a.sif python -m " in script_with("slurm", "python=apptainer exec a.sif python")


@pytest.mark.parametrize("name", QUEUE_NAMES)
@pytest.mark.parametrize(
    ("typed", "meant"), [("/a b/it's (1);", "/a b/it's (1);"), ("$SPARE/a b", "/spare/a b"), ("~/a b", "/me/a b")]
)
def test_paths_with_spaces_stay_whole(tmp_path, name, typed, meant):
    (python := tmp_path / "my python").write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    python.chmod(0o700)
    logs = tmp_path / "my logs"
    script = script_with(name, f"python={python}", f"local_directory={typed}", f"log_directory={logs}")
    words = subprocess.check_output(["/bin/bash", "-c", script], env={"SPARE": "/spare", "HOME": "/me"}, text=True)
    assert f"\n--local-directory\n{meant}\n" in words
    directives = [shlex.split(line) for line in script.splitlines() if "my logs" in line]
    assert [(len(words), words[2].startswith(f"{logs}/")) for words in directives] == [(3, True)] * 2
    assert logs.is_dir()


def test_bad_queue_options_are_refused(cli, monkeypatch):
    cli(*JOB, "--cluster-option", "nanny=maybe").refused("nanny", "true or false")
    cli(*JOB, "--cluster-option", "job_cpu=²").refused("job_cpu", "whole number")
    cli(*JOB, "--cluster-option", "queue=a\nb").refused("queue", "one line")
    cli(*JOB, "--cluster-option", "qeueu=long").refused("qeueu", "queue")
    cli(*JOB[: JOB.index("--workers")]).refused("--workers", "--memory-limit")
    monkeypatch.setenv("PATH", "")
    cli(*JOB).refused("sbatch")


def test_a_run_on_the_local_job_runner(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(queues.QUEUES, "slurm", "local.LocalCluster")
    assert_restored(cli(*JOB), tmp_path)


SLURM = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
ReturnToService=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000
PartitionName=all Nodes=ALL Default=YES State=UP
"""


def test_a_run_on_slurm(processes, cli, tmp_path, monkeypatch):
    if not all(map(shutil.which, ("munged", "slurmctld", "slurmd", "sbatch"))) or os.geteuid() != 0:
        pytest.skip("needs root, and Debian's munge, slurmctld, slurmd and slurm-client")
    host = socket.gethostname().split(".")[0]
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("SLURM listens on the address of the host's name, which here is not loopback")
    (key := tmp_path / "munge.key").write_bytes(os.urandom(128))
    key.chmod(0o600)
    files = [f"--{name}-file={tmp_path}/munge.{name}" for name in ("key", "pid", "log", "seed")]
    processes.start("munged", "--foreground", "--force", f"--socket={tmp_path}/munge.socket", *files)
    wait_for((tmp_path / "munge.socket").exists)
    text = SLURM.format(host=host, ports=(free_port(), free_port()), user=getpass.getuser(), folder=tmp_path)
    (tmp_path / "slurm.conf").write_text(text)
    monkeypatch.setenv("SLURM_CONF", str(tmp_path / "slurm.conf"))
    processes.start("slurmctld", "-D")
    processes.start("slurmd", "-D")
    wait_for(lambda: b"idle" in subprocess.run(["sinfo"], capture_output=True).stdout, 60)
    cli(*JOB, "--cluster-option", "queue=absent").refused("the queue refuses", "nvalid partition")
    logs = ["--cluster-option", "log_directory=my logs"]
    assert_restored(cli(*JOB, "--cluster-option", "walltime=00:05:00", *logs), tmp_path)
    assert list(tmp_path.glob("my logs/*.out"))
    wait_for(lambda: not subprocess.run(["squeue", "--noheader"], capture_output=True).stdout, 60)


def test_a_refused_job_ends_the_run_at_once_in_the_queues_own_words(shell, tmp_path, monkeypatch):
    (sbatch := tmp_path / "sbatch").write_text("#!/bin/sh\necho 'sbatch: error: Invalid account' >&2\nexit 1\n")
    sbatch.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    outcome = shell(*JOB, "--cluster-option", "account=nobody", "--cluster-option", "host=127.0.0.1")
    outcome.refused("the queue refuses", "(sbatch: error: Invalid account)", "--cluster-option")
    assert "Traceback" not in outcome.err
    assert not (tmp_path / "out.zarr").exists()


def test_a_queue_that_only_limits_the_jobs_costs_a_warning():
    class Job:
        room = 1

        async def start(self):
            if (room := Job.room) == 0:
                raise RuntimeError("Exit code: 1\nstdout:\n\nstderr:\nQOSMaxSubmitJobPerUserLimit\n")
            Job.room = room - 1

        async def close(self):
            pass

    kind = (answers := Submissions()).recording(Job)
    first, second = kind(), kind()
    for job in (first, second):
        asyncio.run(job.start())
    with pytest.warns(pisdask.PisdaskWarning, match=r"\(QOSMaxSubmitJobPerUserLimit\).* fewer workers"):
        answers.check()
    asyncio.run(first.close())
    answers.check()
    asyncio.run(kind().start())
    with pytest.raises(pisdask.RunError, match="QOSMax"):
        answers.check()
