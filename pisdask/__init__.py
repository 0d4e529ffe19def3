"""Restore blurred, photon-limited images of any size. The names in `__all__` are the whole public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pisdask.errors import InputError, PisdaskWarning, RunError

if TYPE_CHECKING:
    from pisdask.file_run import combine_files, restore_file
    from pisdask.pipeline.from_array import restore
    from pisdask.pipeline.from_several import combine
    from pisdask.pipeline.measuring import Measurement, measure
    from pisdask.pipeline.outputs.summary import Summary
    from pisdask.psf.varying.psf_grid import PsfGrid

__version__ = "0.4.0"
__all__ = [
    "InputError",
    "Measurement",
    "PisdaskWarning",
    "PsfGrid",
    "RunError",
    "Summary",
    "__version__",
    "combine",
    "combine_files",
    "measure",
    "restore",
    "restore_file",
]

# Imported on first use, so that `pisdask --help` does not wait for Dask and Numba.
_HOMES = {
    "combine": "pipeline.from_several",
    "combine_files": "file_run",
    "measure": "pipeline.measuring",
    "Measurement": "pipeline.measuring",
    "PsfGrid": "psf.varying.psf_grid",
    "restore": "pipeline.from_array",
    "restore_file": "file_run",
    "Summary": "pipeline.outputs.summary",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pisdask' has no attribute {name!r}")
    return getattr(import_module(f"pisdask.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
