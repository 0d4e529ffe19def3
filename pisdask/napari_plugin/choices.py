"""What the panel asks of an action, and what comes back."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pisdask.napari_plugin.snapshot import Snapshot
from pisdask.regions import Region
from pisdask.settings import values as read
from pisdask.settings.schema import NONE, OPTIONS


class OccupiedError(Exception):
    """The action would replace a file, so it must be asked for again with `overwrite`."""


@dataclass(frozen=True, eq=False)
class Choices:
    """`psf` is a layer, or what `--psf` takes. `options` has only those that were filled in."""

    layer: Snapshot
    psf: Snapshot | list[str]
    options: Mapping[str, Any]
    output: str = ""
    overwrite: bool = False

    def placed(self) -> dict[str, Any]:
        """The options, with full names for their files. A bare name is taken to be beside the output."""
        folder = Path.cwd() if "://" in self.output or not self.output else Path(self.output).expanduser().parent

        def full(name: str, value: Any) -> Any:
            if isinstance(value, list):
                return [full(name, item) for item in value]
            is_local = names_a_file(name, value) and "://" not in value
            return str(folder.resolve() / Path(value).expanduser()) if is_local else value

        return {name: full(name, value) for name, value in self.options.items()}


@dataclass(frozen=True, eq=False)
class Piece:
    """A restored `box` of a layer. `levels` are arrays with the layer's axes, the finest first."""

    levels: list[Any]
    box: Region


def names_a_file(name: str, value: Any) -> bool:
    """Whether an option's value does, rather than being a number or a word such as `none`."""
    if isinstance(value, list):
        return any(names_a_file(name, item) for item in value)
    takes_one = "FILE" in (OPTIONS[name].metavar or "")
    return takes_one and not read.is_levels(value) and read.is_map(value) and value.lower() != NONE
