"""A PSFEx model from its FITS table. The keywords are in the header, or in columns with one row for each detector."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from pisdask.array_kinds import Kind, kind_of
from pisdask.errors import InputError
from pisdask.formats.file_names import split_name
from pisdask.images.image import Image
from pisdask.images.metadata import Metadata
from pisdask.psf.readers.base import Reading
from pisdask.psf.readers.from_grid import FromGrid
from pisdask.psf.varying.psfex import psfex_field
from pisdask.settings.schema import Settings

_IMAGES = "PSF_MASK"
_SHOWN = 8  # names in a message


def read(named: Any, name: str, image: Image, settings: Settings) -> Reading | None:
    """None for a file, an HDU or an `HDUList` that holds no such model."""
    path = part = None
    try:
        if isinstance(named, str):
            path, part = split_name(named)
            models = _models_in(path)
        else:
            models = _models(named.hdus if kind_of(named) is Kind.HDUS else [named])
    except Exception:  # astropy fails in many ways on what is no FITS table; opening it as an image says how
        return None
    if not models:
        return None
    wanted = [keywords for label, keywords in models if part is None or part.upper() == label.upper()]
    if len(wanted) != 1:
        labels = ", ".join(label for label, _ in models[:_SHOWN]) + ", ..." * (len(models) > _SHOWN)
        if path is None:
            raise InputError(
                f"{name} holds PSFEx models for {labels}; give only the HDU or row of the image's detector"
            )
        raise InputError(
            f"{path} holds PSFEx models for {labels}; name the image's detector, as in '{path.name}[{models[0][0]}]'"
        )
    field, step = psfex_field(wanted[0], np.asarray(wanted[0][_IMAGES]), name)
    return Reading([FromGrid(name, field, "effective", settings, Metadata(), 1 / step)], image)


def _models_in(path: Any) -> list[tuple[str, dict[str, Any]]]:
    from pisdask.formats.fits import structure  # astropy takes half a second to import
    from pisdask.formats.fits.read import opened

    count = len(structure.survey(path))
    with warnings.catch_warnings(action="ignore"), opened(path) as hdus:
        return _models([hdus[number] for number in range(count)])


def _models(hdus: Sequence[Any]) -> list[tuple[str, dict[str, Any]]]:
    """Each with its label: the detector's name, else the HDU's number, else the row's in a table of several."""
    found = []
    for number, hdu in enumerate(hdus):
        columns = [] if hdu.is_image else hdu.columns.names
        if _IMAGES in map(str.upper, columns):
            header, table = dict(hdu.header), hdu.data
            for row in range(len(table)):
                keywords = header | {column.upper(): table[column][row] for column in columns}
                label = keywords.get("CCDNAME", number if len(table) == 1 else row)
                found.append((str(label).strip(), keywords))
    return found
