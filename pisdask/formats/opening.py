"""Opening any supported input. The format is recognised by content, so the suffix does not matter."""

import os
from importlib import import_module
from pathlib import Path

from pisdask.errors import InputError, reason
from pisdask.formats.image import Choice, Image
from pisdask.formats.zarr_read import is_zarr, open_zarr
from pisdask.regions import describe_shape

# How a file starts, and the module and function that read it. They are imported only when needed.
_READERS: dict[tuple[bytes, ...], tuple[str, str]] = {
    (b"SIMPLE", b"\x1f\x8b", b"BZh"): ("fits_read", "open_fits"),
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): ("tiff_read", "open_tiff"),
    (b"\x93NUMPY",): ("npy", "open_npy"),
    (b"PK",): ("zarr_read", "open_zarr"),
}
_SUPPORTED = "give a Zarr or OME-Zarr store, or a FITS, TIFF or .npy file"


def local_path(location: str | os.PathLike[str]) -> Path:
    """An absolute path, since workers may have another working folder."""
    if "://" in str(location):
        raise InputError("URLs are not supported; give a path that every worker can see")
    return Path(os.path.expanduser(location)).resolve()  # noqa: PTH111 (Path.expanduser raises on a name like ~old)


def container(path: Path) -> Path:
    """The file that holds `path`, if that points inside a zip file; otherwise `path`."""
    return next((parent for parent in path.parents if parent.is_file()), path)


def open_image(location: str | os.PathLike[str], choice: Choice | None = None, *, unfinished: bool = False) -> Image:
    """Open an image lazily. The output of a run that has not finished is refused unless `unfinished`."""
    path, choice = local_path(location), choice or Choice()
    try:
        image = _dispatch(path, choice)
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); check its permissions") from error
    except Exception as error:  # each library has its own ways of failing on a damaged file
        raise InputError(f"{path} is damaged or of an unsupported kind ({reason(error)}); {_SUPPORTED}") from error
    if len(image.shape) < 2 or 0 in image.shape:
        shape = describe_shape(image.shape) or "a single number"
        raise InputError(f"{path} has the shape {shape}; an image needs 2 or more axes, none of them empty")
    if image.dtype.kind not in "fiub":
        raise InputError(f"{path} holds values of type {image.dtype}; an image needs real numbers")
    if image.record and image.record.get("status") != "complete" and not unfinished:
        raise InputError(f"{path} is the output of an unfinished run; finish it by repeating its restore command")
    if choice.hdu is not None and image.format != "FITS":
        raise InputError(f"--hdu applies to FITS files and {path} is {image.format}; leave it out, or use --series")
    if choice.series is not None and image.format in ("FITS", "NumPy"):
        raise InputError(f"--series applies to TIFF and Zarr and {path} is {image.format}; leave it out, or use --hdu")
    return image.labelled(choice.axes)


def _dispatch(path: Path, choice: Choice) -> Image:
    if path.is_dir():
        if not is_zarr(path):
            raise InputError(
                f"{path} is a folder but not a Zarr store (no zarr.json, .zarray or .zgroup); {_SUPPORTED}"
            )
        return open_zarr(path, choice)
    file = container(path)
    if not file.is_file():
        raise InputError(f"{path} does not exist; check the path")
    with file.open("rb") as stream:
        start = stream.read(8)
    if file != path:
        if not start.startswith(b"PK"):
            raise InputError(f"{path} does not exist; check the path")
        return open_zarr(file, choice, path.relative_to(file).as_posix())
    for signatures, (module, function) in _READERS.items():
        if start.startswith(signatures):
            image: Image = getattr(import_module(f"pisdask.formats.{module}"), function)(path, choice)
            return image
    raise InputError(f"{path} is not an image format that pisdask reads; {_SUPPORTED}")
