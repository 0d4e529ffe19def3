"""Reaching the libraries, which an installation may lack."""

from importlib import import_module
from pathlib import Path
from typing import Any

from pisdask.errors import InputError, reason


def library(name: str, path: Path) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise InputError(
            f"{path} needs the readers for microscopes ({reason(error)}); install them with "
            'pip install "pisdask[microscopes]"'
        ) from None
