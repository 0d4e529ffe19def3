"""Clusters whose workers are jobs of a batch queue, through dask-jobqueue."""

import inspect
import shutil
from importlib import import_module
from typing import Any

from pisdask.cluster.queue_keywords import keywords, quoting
from pisdask.cluster.submissions import Submissions
from pisdask.errors import InputError, reason, warn
from pisdask.settings.schema import Settings

# The module of dask-jobqueue and the cluster class for each `--cluster`.
QUEUES = {"slurm": "slurm.SLURMCluster", "pbs": "pbs.PBSCluster", "sge": "sge.SGECluster", "lsf": "lsf.LSFCluster"}
# Set from pisdask's own options, or Python objects that no text can stand for.
_WITHHELD = {"cores", "memory", "processes", "n_workers", "scheduler_options", "scheduler", "dashboard_address"}
_WITHHELD |= {"self", "args", "kwargs", "job_kwargs", "base_class_kwargs", "loop", "job_cls", "scheduler_cls"}
_WITHHELD |= {"asynchronous"}


def _cluster_class(name: str) -> Any:
    module, _, attribute = QUEUES[name].partition(".")
    try:
        return getattr(import_module(f"dask_jobqueue.{module}"), attribute)
    except ImportError as error:
        raise InputError(
            f"--cluster {name} needs dask-jobqueue ({reason(error)}); install pisdask's jobqueue extra"
        ) from error


def queue_options(settings: Settings) -> dict[str, Any]:
    """`--cluster-option` as the keywords of dask-jobqueue, checked against what it accepts."""
    kind = _cluster_class(str(settings.cluster))
    known = {name for part in (kind, *kind.job_cls.__mro__) for name in inspect.signature(part.__init__).parameters}
    return keywords(settings.cluster_option, (known | {"host"}) - _WITHHELD)


def check_queue(settings: Settings) -> None:
    options = queue_options(settings)
    if settings.workers is None or settings.memory_limit is None:
        raise InputError("--cluster needs --workers, the most jobs at a time, and --memory-limit for each; give both")
    command = _cluster_class(str(settings.cluster)).job_cls.submit_command
    if command and not settings.dry_run and not shutil.which(command.split()[0]):
        raise InputError(
            f"--cluster {settings.cluster} needs the command {command}, which is not here; run on a login node"
        )
    if not {"interface", "host"} & options.keys():
        warn("the scheduler listens on loopback, which other nodes cannot reach; add --cluster-option interface=NAME")


def queue_cluster(settings: Settings, threads: int, limit: int, host: str, dashboard: str, answers: Submissions) -> Any:
    """A cluster that has submitted no job yet. Each job is one worker."""
    options = queue_options(settings)
    listening = {"interface": options["interface"]} if "interface" in options else {"host": options.get("host", host)}
    options.pop("host", None)
    kind = _cluster_class(str(settings.cluster))
    try:
        return kind(
            job_cls=answers.recording(quoting(kind.job_cls)),
            cores=threads,
            processes=1,
            memory=f"{limit}B",
            scheduler_options=listening | {"dashboard_address": dashboard},
            **options,
        )
    except (ValueError, TypeError) as error:
        raise InputError(
            f"dask-jobqueue refuses the cluster's options ({reason(error)}); check --cluster-option"
        ) from error
