"""Tuning the channels of a file run side by side, with the work on the cluster."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from pisdask import job_lock
from pisdask.calibration.calibrated import Calibration
from pisdask.calibration.survey import Mapper, Reader
from pisdask.cluster.waiting import Watch
from pisdask.errors import InputError, RunError, reason
from pisdask.inputs.fitted_psfs import read_plane
from pisdask.inputs.job import Job
from pisdask.monitor.events import Listener
from pisdask.monitor.tuning_rounds import Advance, CountingRun, in_rounds
from pisdask.operators.simd.threads import helped
from pisdask.pipeline.outputs.worker_access import vetted
from pisdask.tuning.channel import ChannelTuning, in_turn

_CHANNELS_AT_ONCE = 4
_TUNING_THREADS = 4  # from which a job of a batch gains by spreading its tuning


def of_all_channels(
    job: Job, tune: Callable[[int, Mapper], Calibration], run: CountingRun, listener: Listener
) -> dict[int, Calibration]:
    mappers = [in_rounds(run, listener, channel if len(job.requests) > 1 else None) for channel in job.requests]
    pool = ThreadPoolExecutor(_CHANNELS_AT_ONCE)
    try:
        with job_lock.released():
            return dict(zip(job.requests, pool.map(tune, job.requests, mappers), strict=True))
    except (InputError, RunError):
        raise
    except Exception as error:  # a reader's, a codec's or the cluster's own
        raise RunError(f"tuning failed ({reason(error)}); check that the input is whole and readable") from error
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def tuned_on(watch: Watch, job: Job, channel: int, mapper: Mapper) -> Calibration:
    """Where other jobs can use the workers, it is a single task. That leaves none of its arithmetic to this process."""
    mapper = vetted(mapper)
    if watch.company.jobs == 1 or watch.own_threads >= _TUNING_THREADS:
        return job.calibrate(channel, mapper)
    read = partial(read_plane, job.mosaic.patch, job.layout, channel)
    tuned: Calibration = mapper(partial(_tuned_here, job.tuning(channel)), [read])[0]
    return tuned


def _tuned_here(tuning: ChannelTuning, read: Reader) -> Calibration:
    return tuning(read, in_turn)


def on_workers(watch: Watch, function: Callable[[Any], Any], items: Sequence[Any], advance: Advance) -> list[Any]:
    """Where there are fewer items than the cluster has threads, each gets the idle ones' cores too."""
    return watch.map(partial(helped, watch.own_threads // max(len(items), 1), function), items, advance)
