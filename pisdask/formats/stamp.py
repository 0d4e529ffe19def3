"""The versioned note that marks a file as ours and carries what its format has no field for."""

import json
from dataclasses import replace
from typing import Any

from pisdask.errors import InputError
from pisdask.formats.image import Image
from pisdask.formats.metadata import Metadata

KEY = "pisdask"
RUN_KEY = "pisdask_run"  # on the array that a run's workers write to
FORMAT_VERSION = 1


def make(image: Image) -> dict[str, Any]:
    stamp = {"format_version": FORMAT_VERSION, "axes": list(image.axes), "metadata": image.meta.stored()}
    return stamp | ({"run": image.record} if image.record else {})


def parsed(text: Any) -> Any:
    try:
        return json.loads(text)
    except (TypeError, ValueError):
        return None


def checked(stamp: Any, source: object) -> dict[str, Any] | None:
    """`stamp` if it is one of ours that this release can read."""
    if not isinstance(stamp, dict) or not isinstance(stamp.get("format_version"), int):
        return None
    if stamp["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{source} has pisdask format {stamp['format_version']}, and this release reads up to {FORMAT_VERSION}; "
            "upgrade pisdask"
        )
    return stamp


def applied(image: Image, found: Any, source: object) -> Image:
    """Add the stamp's knowledge. The format's own fields win, since another tool may have edited them."""
    stamp = checked(found, source)
    if stamp is None:
        return image
    meta = Metadata.model_validate(stamp.get("metadata", {}))
    own = {name: value for name, value in image.meta if value}
    own["spacing"] = meta.spacing | image.meta.spacing
    own["origin"] = meta.origin | image.meta.origin
    if len(meta.channels) == len(image.meta.channels):
        pairs = zip(meta.channels, image.meta.channels, strict=True)
        own["channels"] = tuple(old.model_copy(update=new.model_dump(exclude_none=True)) for old, new in pairs)
    return replace(image, meta=meta.replace(**own), stamped=True, record=stamp.get("run"))
