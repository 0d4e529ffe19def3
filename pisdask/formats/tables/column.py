"""What the writers of tables take, and what they tell of a file."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Column:
    """`values` are int64, float64, bool or text."""

    name: str
    values: NDArray[Any]
    unit: str | None = None


Pieces = Iterable[list[Column]]  # of rows; the first gives the columns even if it has none


@dataclass(frozen=True)
class Written:
    """A table of ours. `mark` names the job that it came from, and is None where no row is left to carry it."""

    mark: str | None
    rows: int
    whole: bool
