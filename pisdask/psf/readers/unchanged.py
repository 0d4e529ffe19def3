"""Channels that get no PSF and pass through as they are: by `--psf none`, or because they show transmitted light."""

import re
from dataclasses import dataclass
from typing import Any

from pisdask.images.image import Image
from pisdask.images.layout import LaidOut
from pisdask.psf.readers.base import PsfInput, Reading
from pisdask.psf.readers.from_model import described
from pisdask.settings.schema import NONE, Settings

# What acquisition programs call such a channel. Many state nothing else of it.
_TRANSMITTED = re.compile(
    r"bright.?field|transmi|phase.?contrast|(?<![a-z])(bf|dic|tl|td|t.?pmt|esid|trans|phase|ph\d)(?![a-z])",
    re.IGNORECASE,
)


def read(named: Any, image: Image, settings: Settings) -> Reading | None:
    return Reading([Unchanged()], image) if isinstance(named, str) and named.lower() == NONE else None


@dataclass(eq=False)
class Unchanged(PsfInput):
    """`why` is empty if the user asked for it."""

    why: str = ""
    dimensions: int = 0  # those of the other channels


def is_transmitted(mosaic: LaidOut, channel: int) -> bool:
    """A name decides only where no emission is stated, since a dye or a protein could have it too."""
    own = described(mosaic, channel)
    return own.mode == "transmitted" or bool(not own.emission_nm and _TRANSMITTED.search(own.name or ""))


def passing(mosaic: LaidOut, channel: int, why: str) -> str:
    name = described(mosaic, channel).name
    return f"channel {channel}{f' ({name})' if name else ''} passes through unchanged, as {why}"
