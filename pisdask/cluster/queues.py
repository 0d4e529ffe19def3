"""Clusters whose workers are jobs of a batch queue, through dask-jobqueue."""

import inspect
import shutil
from importlib import import_module
from typing import Any

from pisdask.errors import InputError, reason, warn
from pisdask.settings.model import Settings

# The module of dask-jobqueue and the cluster class for each `--cluster`.
QUEUES = {"slurm": "slurm.SLURMCluster", "pbs": "pbs.PBSCluster", "sge": "sge.SGECluster", "lsf": "lsf.LSFCluster"}
_OURS = ("cores", "memory", "processes", "n_workers", "scheduler_options")
_LISTS = (
    "job_extra_directives",
    "job_script_prologue",
    "job_script_epilogue",
    "worker_extra_args",
    "job_directives_skip",
)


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
    known = (known | {"host"}) - {*_OURS, "self", "args", "kwargs", "scheduler", "dashboard_address"}
    options: dict[str, Any] = {}
    for item in settings.cluster_option:
        name, equals, value = item.partition("=")
        name = name.strip().replace("-", "_")
        if not equals or name not in known:
            raise InputError(
                f"--cluster-option {name!r} is not KEY=VALUE with a key of dask-jobqueue, such as queue, account "
                "or interface; cores and memory come from --threads and --memory-limit"
            )
        options[name] = (
            [*options.get(name, []), value]
            if name in _LISTS
            else int(value)
            if value.isdigit() and name != "walltime"
            else value
        )
    return options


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


def queue_cluster(settings: Settings, threads: int, limit: int, host: str, dashboard: str) -> Any:
    """A cluster that has submitted no job yet. Each job is one worker."""
    options = queue_options(settings)
    listening = {"interface": options["interface"]} if "interface" in options else {"host": options.get("host", host)}
    options.pop("host", None)
    try:
        return _cluster_class(str(settings.cluster))(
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
