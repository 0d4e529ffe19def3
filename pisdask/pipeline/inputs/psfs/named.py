"""What `--psf` names: one or several files, arrays, grids, models or `auto`."""

import os
from typing import Any

import numpy as np

from pisdask.errors import InputError
from pisdask.pipeline.inputs.psfs.grid import PsfGrid


def sources_of(psf: Any) -> list[Any]:
    """A list of files, specs or arrays is one PSF per channel; nested lists of numbers are one array."""
    several = isinstance(psf, list | tuple) and all(
        isinstance(p, str | os.PathLike | PsfGrid) or _is_array(p) for p in psf
    )
    several = several and not all(isinstance(p, list) for p in psf)
    if psf is None or (isinstance(psf, list | tuple) and not psf):
        raise InputError("--psf is missing; give a file, a model such as gaussian:sigma=2, or auto")
    return [os.fspath(source) if isinstance(source, os.PathLike) else source for source in (psf if several else [psf])]


def _is_array(value: Any) -> bool:
    try:
        return np.ndim(value) >= 2
    except ValueError:  # ragged lists, which their reader refuses
        return False
