"""The versioned note that marks a file as ours and carries what its format has no field for."""

import json
import math
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, StrictInt, ValidationError

from pisdask.errors import InputError, warn
from pisdask.images.image import Image
from pisdask.images.metadata import Channel, Metadata
from pisdask.images.scaling import Scaling
from pisdask.regions import Shape
from pisdask.storage.plate_paths import FIELD

KEY = "pisdask"
FITS_KEYWORD = "PISDASK"
TIFF_TAG = 65117
RUN_KEY = "pisdask_run"  # on the array that a run's workers write to
SPOILT = "input changed"  # in place of the run's id there
FIRST_VERSION = 1
FORMAT_VERSION = 2  # only where stored numbers are scaled, which older releases would take for the values
PLATE = "plate"  # in the note of a plate's root, in place of an image's facts
CHECKSUM_KEY = "seal"
NO_CHECKSUM = "not-yet-sealed.."  # as long as the checksum that takes its place
_OPTICS = ("numerical_aperture", "immersion_index", "magnification")


class _Run(BaseModel):
    """What is needed to open a run's output. `pipeline.outputs.record` knows the rest."""

    id: str
    status: Literal["incomplete", "complete"]
    tiles_total: StrictInt = Field(ge=1)
    scaling: Scaling | None = None


class _Plate(BaseModel):
    """Likewise; `pipeline.plates.store` knows the rest."""

    id: str
    status: Literal["incomplete", "complete"]
    fields: list[Annotated[str, Field(pattern=f"^{FIELD}$")]]


class _StoredNote(BaseModel):
    plate: _Plate = _Plate(id="", status="complete", fields=[])
    axes: list[str] = []
    shape: list[StrictInt] = []
    metadata: Metadata = Metadata()
    run: _Run = _Run(id="", status="complete", tiles_total=1)


def make(image: Image, checksummed: bool = True) -> dict[str, Any]:
    """The place for the checksum comes first, so that FITS has it within one card."""
    note: dict[str, Any] = {CHECKSUM_KEY: NO_CHECKSUM} if checksummed else {}
    version = FORMAT_VERSION if (scaling := Scaling.of(image)) and not scaling.is_plain else FIRST_VERSION
    note |= {"format_version": version, "axes": list(image.axes), "shape": [int(n) for n in image.shape]}
    return note | {"metadata": image.meta.stored()} | ({"run": image.record} if image.record else {})


def run_in(note: dict[str, Any]) -> dict[str, Any]:
    """The record of an image's run or of a plate's, each of which has an `id` and a `status`."""
    return dict(note.get("run") or note.get(PLATE) or {})


def parsed(text: Any) -> Any:
    try:
        return json.loads(text)
    except (TypeError, ValueError, RecursionError):
        return None


def is_note(note: Any) -> bool:
    return isinstance(note, dict) and isinstance(note.get("format_version"), int)


def checked(note: Any, source: object) -> dict[str, Any] | None:
    """`note` if it is one of ours that this release can read."""
    if not is_note(note):
        return None
    if note["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{source} has pisdask format {note['format_version']}, and this release reads up to {FORMAT_VERSION}; "
            "upgrade pisdask"
        )
    try:
        _StoredNote.model_validate(note)
    except ValidationError as error:
        raise damaged(source, error) from None
    return dict(note)


def damaged(source: object, error: ValidationError) -> InputError:
    problem = error.errors()[0]
    where = ".".join(map(str, problem["loc"]))[:80]
    return InputError(
        f"the note that pisdask left in {source} is damaged ({where}: {problem['msg'][:120]}); fetch that file again, "
        "or remove it and make it anew"
    )


def shape_of(note: Any) -> Shape | None:
    """Of the pixels that the note was written for. Release 0.2 stated it only for a run, as its region."""
    with suppress(KeyError, TypeError, ValueError, AttributeError, OverflowError):
        if "shape" in note:
            return tuple(map(int, note["shape"]))
        parts = (part.split(":") for part in note["run"]["fingerprint"]["region"].split(","))
        return tuple(int(stop) - int(start) for start, stop in parts)
    return None


def describes(note: Any, shape: Sequence[int]) -> bool:
    """False for a note that came along with a header. A format may reorder axes, and drop those of length 1."""
    own = shape_of(note)
    return own is None or sorted(n for n in own if n > 1) == sorted(n for n in shape if n > 1)


def _is_level(note: dict[str, Any], shape: Shape) -> bool:
    own = shape_of(note) or shape
    return any(shape == (*own[:-2], *(-(-n >> halvings) for n in own[-2:])) for halvings in range(40))


def _usable(meta: Metadata, source: object) -> Metadata:
    """Without the values that no writer could use. The pixels are still good, so this is no reason to refuse them."""
    faulty = {
        "spacing": not all(0 < size.value < math.inf for size in meta.spacing.values()),
        "origin": not all(map(math.isfinite, meta.origin.values())),
        "stage_um": not (set(meta.stage_um) <= set("xyz") and all(map(math.isfinite, meta.stage_um.values()))),
        **{name: not 0 < (getattr(meta, name) or 1) < math.inf for name in _OPTICS},
        "channels": not all(map(_is_channel, meta.channels)),
        "fits_axes": len(set(meta.fits_axes)) < len(meta.fits_axes),
        "fits_tables": not _are_tables(meta.fits_tables),
    }
    if names := [name for name, bad in faulty.items() if bad]:
        warn(f"the note that pisdask left in {source} has impossible {' and '.join(names)}, which are ignored")
    return meta.replace(**{name: Metadata.model_fields[name].default for name in names})


def _is_channel(channel: Channel) -> bool:
    numbers = [value for _, value in channel if isinstance(value, float)] + list((channel.window or {}).values())
    return all(map(math.isfinite, numbers)) and bool(re.fullmatch("[0-9A-Fa-f]{6}", channel.color or "000000"))


def _are_tables(packed: str | None) -> bool:
    if not packed:
        return True
    from pisdask.images.wcs import unpack_tables  # astropy takes half a second to import

    with suppress(Exception), warnings.catch_warnings(action="ignore"):  # astropy has many ways of failing
        return bool(unpack_tables(packed))
    return False


def applied(image: Image, found: Any, source: object) -> Image:
    """Add the note's knowledge, and undo its scale. The format's own fields win, as a tool may have edited them."""
    note = checked(found, source)
    if note is None or not (describes(note, image.shape) or ("Zarr" in image.format and _is_level(note, image.shape))):
        return image
    meta = _usable(Metadata.model_validate(note.get("metadata", {})), source)
    own = {name: value for name, value in image.meta if value}
    own["spacing"] = meta.spacing | image.meta.spacing
    own["origin"] = meta.origin | image.meta.origin
    if len(meta.channels) == len(image.meta.channels):
        pairs = zip(meta.channels, image.meta.channels, strict=True)
        own["channels"] = tuple(old.model_copy(update=new.model_dump(exclude_none=True)) for old, new in pairs)
    image = replace(image, meta=meta.replace(**own), has_note=True, record=note.get("run"))
    return scaling.unpacked(image) if (scaling := Scaling.of(image)) else image
