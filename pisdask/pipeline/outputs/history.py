"""Where `--history` goes: a CSV file, or the caller's dictionary."""

import csv
from collections.abc import Callable, Iterator, MutableMapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from pisdask.errors import InputError
from pisdask.regions import Shape

Recorder = Callable[[Shape, Sequence[float]], None]
_HEADING = "tile,iteration,objective\n"


def check_history(target: Any) -> None:
    if not isinstance(target, str):
        return
    path = Path(target).expanduser()
    if not path.parent.is_dir():
        raise InputError(f"--history {target} is in a folder that does not exist; create it first")
    if path.exists():
        if path.is_file():
            with path.open(errors="replace") as file:
                if file.readline(100) in (_HEADING, ""):
                    return
        raise InputError(f"--history {target} exists and is no history, so it stays; choose another name")


@contextmanager
def recorder(target: Any, resumed: bool = False) -> Iterator[Recorder]:
    """A resumed run adds its tiles to the file."""
    if isinstance(target, MutableMapping):
        yield lambda tile, objectives: target.__setitem__(tile, np.array(objectives))
    elif target is None:
        yield lambda tile, objectives: None
    else:
        with Path(target).expanduser().open("a" if resumed else "w", newline="") as file:
            file.write("" if file.tell() else _HEADING)
            rows = csv.writer(file, lineterminator="\n")

            def record(tile: Shape, objectives: Sequence[float]) -> None:
                rows.writerows((" ".join(map(str, tile)), *row) for row in enumerate(objectives))
                file.flush()

            yield record
