"""Opening any supported input. The format is recognised by content, so the suffix does not matter."""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pisdask.errors import InputError, PisdaskWarning, reason
from pisdask.formats import patterns, recognising
from pisdask.formats.file_names import narrowed, split_name
from pisdask.formats.reader_parts.selection import SeveralImagesError
from pisdask.formats.recognising import SUPPORTED
from pisdask.formats.zarr.read import open_zarr
from pisdask.images.image import Image, Selection, from_array
from pisdask.regions import describe_shape
from pisdask.storage import places
from pisdask.storage.places import Location, container, is_remote
from pisdask.storage.zarr_stores import has_root


def open_image(location: Location, choice: Selection | None = None, *, unfinished: bool = False) -> Image:
    """Open an image lazily. The output of a run that has not finished is refused unless `unfinished`."""
    (path, part), choice = split_name(location), choice or Selection()
    try:
        image = _dispatch(path, narrowed(choice, path, part))
    except (InputError, PisdaskWarning):  # the caller may have made warnings errors
        raise
    except PermissionError as error:
        raise InputError(
            f"{path} cannot be read ({reason(error)}); check its permissions or your credentials"
        ) from error
    except Exception as error:  # each library has its own ways of failing on a damaged file
        raise InputError(f"{path} is damaged or of an unsupported kind ({reason(error)}); {SUPPORTED}") from error
    if image.dtype.kind not in "fiub":
        raise InputError(f"{path} holds values of type {image.dtype}; an image needs real numbers")
    if image.record and image.record.get("status") != "complete" and not unfinished:
        raise InputError(f"{path} is the output of an unfinished run; finish it by repeating its restore command")
    if choice.hdu is not None and image.format != "FITS":
        raise InputError(f"--hdu applies to FITS files and {path} is {image.format}; leave it out, or use --series")
    if choice.series is not None and image.format in ("FITS", "NumPy"):
        raise InputError(f"--series does not apply to {image.format} files such as {path}; leave it out, or use --hdu")
    if part is not None and image.format == "NumPy":
        raise InputError(f"{path} holds one array; leave out [{part}], and use --region for a part of the input")
    return image.labelled(choice.axes)


def images_in(path: Path, whole_set: bool) -> Sequence[str]:
    """What `--series` calls the images of a file that holds several. Whatever is wrong with it shows on opening."""
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        try:
            if not path.is_file() or recognising.reader_of(path, _head(path)).series:
                _dispatch(path, Selection(whole_set=whole_set))
        except SeveralImagesError as error:
            return error.names
    return []


def _head(file: Path) -> bytes:
    with places.reading(file) as stream:
        return bytes(stream.read(recognising.HEAD))


def _dispatch(path: Path, choice: Selection) -> Image:
    if has_root(path):
        return open_zarr(path, choice)
    file = container(path)
    if not file.is_file():
        return _open_several(path, choice)
    head = _head(file)
    if is_remote(path) and head.startswith(b"PK"):
        raise InputError(f"{path} is a zip file, which is read only from a local path; download or unpack it")
    if file != path:
        if not head.startswith(b"PK"):
            raise InputError(f"{path} does not exist; check the path")
        return open_zarr(file, choice, path.relative_to(file).as_posix())
    reader = recognising.reader_of(path, head)
    image: Image = getattr(import_module(f"pisdask.formats.{reader.module}"), reader.function)(path, choice)
    return image


def _open_several(path: Path, choice: Selection) -> Image:
    from pisdask.formats.folder.read import open_files, tiffs_in  # tifffile is slow to import

    if path.is_dir():
        recognising.check_folder(path)
        if not (names := tiffs_in(path, "*") or tiffs_in(path, "*/*")):
            raise InputError(
                f"{path} has no TIFF file, and is not a Zarr store (no zarr.json, .zarray or .zgroup); give one "
                "of its images, or restore them all with a pipeline file"
            )
        return open_files(path, path, names, choice)
    if not patterns.is_pattern(path):
        try:
            path.stat()
        except PermissionError:  # since Python 3.14, what may not be looked at seems absent
            raise
        except (OSError, ValueError):
            pass
        raise InputError(f"{path} does not exist; check the path")
    folder, pattern = patterns.split(path)
    if not (names := tiffs_in(folder, pattern)):
        raise InputError(
            f"{path} does not exist, and as a pattern matches no TIFF file; check the path, or use a pipeline file for "
            "a batch of other files"
        )
    return open_files(path, folder, names, choice)


def as_image(source: Any, name: str) -> Image:
    """A file, or an array. The masked pixels of a masked array become NaN."""
    if isinstance(source, str | PathLike):
        return open_image(source)
    try:
        source = _as_numpy_masks(source)
        array: NDArray[Any] = source if hasattr(source, "dask") and hasattr(source, "blocks") else np.asanyarray(source)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array ({reason(error)}); give a NumPy or Dask array") from error
    if any(math.isnan(n) for n in array.shape):
        raise InputError(f"{name} has chunks of unknown size; call its compute_chunk_sizes() first")
    if array.dtype.kind not in "fiub" or array.ndim < 2 or not array.size:
        shape = describe_shape(array.shape) or "a single value"
        raise InputError(f"{name} is {shape} of type {array.dtype}; give real numbers on 2 or more axes, none empty")
    if isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(array.astype(np.result_type(array.dtype, np.float32)), np.nan)
    return from_array(np.asarray(array) if isinstance(array, np.ndarray) else array)


def _as_numpy_masks(source: Any) -> Any:
    """astropy's `Masked`, `CCDData` and `NDData` keep a mask beside their values, which NumPy would drop."""
    if hasattr(source, "dask") and hasattr(source, "blocks"):
        if not hasattr(source._meta, "unmasked"):
            return source
        return source.map_blocks(_as_numpy_masks, meta=np.ma.empty((0,) * source.ndim, source.dtype))
    if isinstance(source, list | tuple) and any(hasattr(part, "mask") for part in source):
        return np.ma.array([_as_numpy_masks(part) for part in source])
    mask = getattr(source, "mask", None)
    if isinstance(source, np.ma.MaskedArray) or not isinstance(mask, np.ndarray):
        return source
    return np.ma.array(np.asarray(getattr(source, "unmasked", source.data)), mask=mask != 0)
