"""What a batch queue answers to the jobs that Dask submits in the background, where an error would reach nobody."""

import re
from typing import Any

from distributed import Status

from pisdask.errors import InputError, RunError, reason, warn


class Submissions:
    def __init__(self) -> None:
        self._held: set[int] = set()  # the jobs that wait or run
        self._refusal: str | None = None  # of the latest job
        self._ever_accepted = self._warned = False

    def recording(self, job_class: Any) -> Any:
        """A job class that reports here."""

        async def start(job: Any) -> None:
            try:
                await job_class.start(job)
            except (RuntimeError, ValueError, OSError) as error:
                self._refusal, job.status = _own_words(error), Status.running  # or Dask could not close it
            else:
                self._held.add(id(job))
                self._refusal, self._ever_accepted = None, True

        async def close(job: Any) -> None:
            if id(job) in self._held:  # which may make room for the next
                self._held.remove(id(job))
                self._refusal = None
            await job_class.close(job)

        return type(job_class.__name__, (job_class,), {"start": start, "close": close})

    def check(self) -> None:
        """Raise if no worker will come. A queue that only limits the number of jobs slows the run."""
        if (refusal := self._refusal) is None:
            return
        if not self._held:
            raise (RunError if self._ever_accepted else InputError)(
                f"the queue refuses the workers' jobs ({refusal}); check --cluster-option, --threads and "
                "--memory-limit, and repeat the command"
            )
        if not self._warned:
            self._warned = True
            warn(f"the queue refuses further jobs ({refusal}), so the run goes on with fewer workers")


def _own_words(error: Exception) -> str:
    """Those of the queue's command, which dask-jobqueue quotes after the command line."""
    streams = re.search(r"\nstdout:\n(.*)\nstderr:\n(.*)", str(error), re.DOTALL)
    return ((streams and " ".join(f"{streams[2]} {streams[1]}".split())) or reason(error))[:500]
