"""The warnings of a lazy result. It has no end at which to judge it, as any part may be computed, or none.

So each process judges the tiles that it has restored so far, and says each kind of thing once.
"""

import logging
import sys
import threading
from dataclasses import dataclass, field
from functools import lru_cache, partial

from pisdask.arrays import Floats
from pisdask.errors import PisdaskWarning, gathered, warn
from pisdask.pipeline.outputs.poor_fit import Setup, judge, lost_sources
from pisdask.pipeline.tiling.input_units import Account
from pisdask.pipeline.tiling.tile import Read, Restored, Restorer
from pisdask.regions import Region, describe_region

_LOG = logging.getLogger("pisdask")
_ALWAYS_JUDGED = 64  # tiles; from there on the fit is judged whenever their number has doubled
_lock = threading.Lock()


@dataclass
class _Seen:
    fits: dict[str, float | None] = field(default_factory=dict)  # by tile
    account: Account = field(default_factory=Account)
    is_judged: bool = False


@lru_cache(16)
def _seen_of(result: str) -> _Seen:
    return _Seen()


@dataclass(frozen=True, eq=False)
class JudgedRestorer:
    """`result` is a name of its own, and `tiles` how many it has."""

    restorer: Restorer
    setup: Setup
    result: str
    tiles: int

    def __call__(self, block: Floats, outer: Region, tile: Region, read: Read) -> Restored:
        restored, place = self.restorer(block, outer, tile, read), describe_region(tile)
        with _lock, gathered(held_back=True) as told:
            if place in (seen := _seen_of(self.result)).fits:  # it is being computed again
                vars(seen).update(vars(_Seen()))
            if not seen.account.lost:
                lost_sources(restored.outcome.account.lost)
            seen.fits[place] = restored.outcome.fit
            seen.account += restored.outcome.account
            count, tuned = len(seen.fits), self.restorer.calibrations.values()
            if not seen.is_judged and (count <= _ALWAYS_JUDGED or count.bit_count() == 1 or count == self.tiles):
                say = partial(_LOG.info, "%s: %s")
                seen.is_judged = bool(judge(seen.fits.values(), seen.account.causes, tuned, self.setup, say))
        for message in told:
            warn_the_caller(message if count == self.tiles else f"in the tiles so far, such as [{place}], {message}")
        return restored


def warn_the_caller(message: str) -> None:
    """From within a task. A cluster's worker has to send it to the client."""
    distributed = sys.modules.get("distributed")
    try:
        on_worker = distributed is not None and distributed.get_worker() is not None
    except ValueError:
        on_worker = False
    if distributed is not None and on_worker:
        distributed.warn(message, PisdaskWarning)
    else:
        warn(message)
