"""Opening any supported input. The format is recognised by content, so the suffix does not matter."""

from importlib import import_module
from pathlib import Path

from pisdask.errors import InputError, PisdaskWarning, reason
from pisdask.formats import places
from pisdask.formats.custody.stores import has_root
from pisdask.formats.file_names import narrowed, split_name
from pisdask.formats.image import Choice, Image
from pisdask.formats.places import Location, container, is_remote
from pisdask.formats.zarr.read import open_zarr

# How a file starts, and the module and function that read it. They are imported only when needed.
_READERS: dict[tuple[bytes, ...], tuple[str, str]] = {
    (b"SIMPLE", b"\x1f\x8b", b"BZh"): ("fits.read", "open_fits"),
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): ("tiff.read", "open_tiff"),
    (b"\x93NUMPY",): ("npy.read", "open_npy"),
    (b"PK",): ("zarr.read", "open_zarr"),
}
_SUPPORTED = "give a Zarr or OME-Zarr store, or a FITS, TIFF or .npy file"


def open_image(location: Location, choice: Choice | None = None, *, unfinished: bool = False) -> Image:
    """Open an image lazily. The output of a run that has not finished is refused unless `unfinished`."""
    (path, part), choice = split_name(location), choice or Choice()
    try:
        image = _dispatch(path, narrowed(choice, path, part))
    except (InputError, PisdaskWarning):  # the caller may have made warnings errors
        raise
    except PermissionError as error:
        raise InputError(
            f"{path} cannot be read ({reason(error)}); check its permissions or your credentials"
        ) from error
    except Exception as error:  # each library has its own ways of failing on a damaged file
        raise InputError(f"{path} is damaged or of an unsupported kind ({reason(error)}); {_SUPPORTED}") from error
    if image.dtype.kind not in "fiub":
        raise InputError(f"{path} holds values of type {image.dtype}; an image needs real numbers")
    if image.record and image.record.get("status") != "complete" and not unfinished:
        raise InputError(f"{path} is the output of an unfinished run; finish it by repeating its restore command")
    if choice.hdu is not None and image.format != "FITS":
        raise InputError(f"--hdu applies to FITS files and {path} is {image.format}; leave it out, or use --series")
    if choice.series is not None and image.format in ("FITS", "NumPy"):
        raise InputError(f"--series applies to TIFF and Zarr and {path} is {image.format}; leave it out, or use --hdu")
    if part is not None and image.format == "NumPy":
        raise InputError(f"{path} holds one array; leave out [{part}], and use --region for a part of the input")
    return image.labelled(choice.axes)


def _dispatch(path: Path, choice: Choice) -> Image:
    if has_root(path):
        return open_zarr(path, choice)
    if path.is_dir():
        raise InputError(f"{path} is a folder but not a Zarr store (no zarr.json, .zarray or .zgroup); {_SUPPORTED}")
    file = container(path)
    if not file.is_file():
        raise InputError(f"{path} does not exist; check the path")
    with places.reading(file) as stream:
        start = stream.read(8)
    if is_remote(path) and start.startswith(b"PK"):
        raise InputError(f"{path} is a zip file, which is read only from a local path; download or unpack it")
    if file != path:
        if not start.startswith(b"PK"):
            raise InputError(f"{path} does not exist; check the path")
        return open_zarr(file, choice, path.relative_to(file).as_posix())
    for signatures, (module, function) in _READERS.items():
        if start.startswith(signatures):
            image: Image = getattr(import_module(f"pisdask.formats.{module}"), function)(path, choice)
            return image
    raise InputError(f"{path} is not an image format that pisdask reads; {_SUPPORTED}")
