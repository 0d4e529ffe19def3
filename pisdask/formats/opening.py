"""Opening any supported input. The format is recognised by content, so the suffix does not matter."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import Any

from pisdask.array_kinds import Kind, kind_of, sealed
from pisdask.errors import InputError, PisdaskWarning, reason
from pisdask.formats import patterns, recognising
from pisdask.formats.file_names import narrowed, split_name
from pisdask.formats.objects.carrier import Carrier
from pisdask.formats.reader_parts.selection import SeveralImagesError
from pisdask.formats.recognising import SUPPORTED
from pisdask.formats.zarr.read import open_zarr
from pisdask.images.image import Image, Selection
from pisdask.storage import places
from pisdask.storage.places import Location, container, is_remote
from pisdask.storage.zarr_stores import has_root

# The module in `objects` and the class that read each kind. They are imported on first use, as their libraries are.
_CARRIERS = {
    Kind.HDUS: ("hdus", "HdusCarrier"),
    Kind.HDU: ("hdus", "HdusCarrier"),
    Kind.NDDATA: ("nddata", "NDDataCarrier"),
    Kind.QUANTITY: ("quantity", "QuantityCarrier"),
    Kind.MASKED: ("quantity", "QuantityCarrier"),
    Kind.XARRAY: ("data_array", "DataArrayCarrier"),
}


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


def hold(source: Any, name: str, hdu: str | None = None) -> Carrier:
    """An array or an object in memory. `hdu` chooses within an `HDUList`."""
    if (kind := kind_of(source := sealed(source))) not in _CARRIERS:
        return Carrier(source, name)
    module, reader = _CARRIERS[kind]
    chosen = [hdu] if kind is Kind.HDUS else []
    held: Carrier = getattr(import_module(f"pisdask.formats.objects.{module}"), reader)(source, name, *chosen)
    return held


def as_image(source: Any, name: str) -> Image:
    """A map or a PSF, from a file or from memory. Masked pixels become NaN."""
    if isinstance(source, str | PathLike):
        return open_image(source)
    if isinstance(source, Image):
        return source
    (held := hold(source, name)).mask_as_gaps()
    return replace(held.image, hdu=None)
