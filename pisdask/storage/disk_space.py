"""Whether an output fits on its disk, said before any work."""

import errno
import shutil
import tempfile
from pathlib import Path

from dask.utils import format_bytes

from pisdask.errors import InputError, warn
from pisdask.storage import places, zarr_stores

NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def check_room(path: Path, certain: int, compressible: int, keeping: bool) -> None:
    """The new output takes `certain` bytes, and `compressible` more unless they compress.

    `keeping` says that an old output stays until the new one is whole.
    """
    remote = places.is_remote(path)
    folder = Path(tempfile.gettempdir()) if remote else next(parent for parent in path.parents if parent.exists())
    usage = shutil.disk_usage(folder)
    if certain + compressible <= usage.free or not usage.total:  # some network file systems report no size
        return
    facts = f"needs up to {format_bytes(certain + compressible)}, and {folder} has {format_bytes(usage.free)} free"
    if remote:
        warn(f"{path} is built in a local folder, where it {facts}; set TMPDIR to a larger one")
    elif not keeping:
        warn(f"{path} {facts}; free some space, or choose another place")
    else:
        message = (
            f"the old {path} stays until the new one is whole, which {facts}; free some space, remove the old one "
            "yourself, or choose another place"
        )
        # The old output shows how well such pixels compress.
        old = sum((path / key).lstat().st_size for key in zarr_stores.keys(path)) if path.is_dir() else 0
        if certain + min(compressible, old) > usage.free:
            raise InputError(message)
        warn(message)
