"""Files on a web server that ignores `Range`, and so sends all of a file whatever part was asked for."""

from functools import lru_cache
from typing import Any

from pisdask import limits


def whole_copy(system: Any, name: str) -> bytes | None:
    """The content of such a file, which is then fetched once. None if its server sends parts."""
    if not name.startswith(("http://", "https://")) or _sends_parts(system, name):
        return None
    facts = system.info(name)
    limits.WHOLE_FETCH_BYTES.check(facts["size"] or 0, name)
    return _fetched(system, name, repr(facts))


@lru_cache(1024)
def _sends_parts(system: Any, name: str) -> bool:
    try:
        with system.open(name, "rb", cache_type="none") as file:
            file.seek(1)
            file.read(1)
    except ValueError:  # fsspec's, which it raises before it fetches the rest
        return False
    return True


@lru_cache(3)  # an image and its maps, which are read in turn
def _fetched(system: Any, name: str, revision: str) -> bytes:
    return bytes(system.cat_file(name))
