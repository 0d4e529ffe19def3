"""What a FITS header says of its pixels, whether those are in a file or in memory."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from pisdask.errors import InputError
from pisdask.formats.fits import cards, meanings, roles
from pisdask.formats.reader_parts.selection import pick
from pisdask.images import wcs
from pisdask.images.axes import labels_from, named
from pisdask.images.image import Image
from pisdask.images.metadata import Metadata
from pisdask.storage import provenance


def chosen(source: object, hdus: Any, wanted: str | None) -> int:
    """The index of the image that `--hdu` names, or of the only likely one."""
    images = roles.extensions(hdus)
    if not images:
        kinds = ", ".join(f"{i}: {'no 2-D array' if hdu.is_image else 'a table'}" for i, hdu in enumerate(hdus))
        advice = meanings.table_advice(hdus) or "give a FITS file with an image of 2 or more axes"
        raise InputError(f"{source} holds no image ({kinds}); {advice}")
    found = {image.index: image.names for image in images}
    return pick(source, "--hdu", wanted, found, [image.index for image in roles.likely(images)])


def needs_tables(header: Any) -> bool:
    return any(re.match(r"CPDIS|D2IM|AXISCORR|PS\d", keyword) for keyword in header)


@dataclass(frozen=True, eq=False)
class Description:
    """The cards about an image, the note that pisdask may have left among them, and its WCS's tables, packed."""

    header: Any
    note: Any
    tables: str | None

    @classmethod
    def of(cls, own: Any, primary: Any, hdus: Sequence[Any]) -> "Description":
        """`primary` is the first header if `own` is an extension's. It mends the cards of both."""
        with warnings.catch_warnings(action="ignore"):
            header = cards.described(own, primary)
            tables = [hdu for hdu in hdus if hdu.name in wcs.TABLE_NAMES] if needs_tables(header) else []
            return cls(header, provenance.parsed(own.get(provenance.FITS_KEYWORD)), wcs.pack_tables(tables))

    def applied(self, image: Image, source: object) -> Image:
        """Bare pixels with their axes, their metadata and their meaning."""
        header, note = self.header, self.note
        with warnings.catch_warnings(action="ignore"):
            axes = wcs.read_axes(header, image.shape)
            if provenance.checked(note, source) and all(labels := labels_from(note.get("axes"), len(axes))):
                axes = named(labels)
            meta = Metadata(
                spacing=wcs.read_spacing(header, axes),
                unit=str(header.get("BUNIT") or "").strip() or None,
                fits_header=header.tostring(padding=False),
                fits_axes=axes,
                fits_tables=self.tables,
            )
        return provenance.applied(meanings.decoded(replace(image, axes=axes, meta=meta), header, source), note, source)
