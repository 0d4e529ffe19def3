"""The OME-XML in which bioformats2raw keeps the objective and the wavelengths, by the OME-Zarr specification."""

from typing import Any

from pisdask.formats.ome.xml import read_ome_xml, well_image
from pisdask.formats.zarr import access, ngff
from pisdask.images.image import Image
from pisdask.storage import provenance


def described(image: Image, group: Any, owners: list[Any]) -> Image:
    """`image` is that of `group`. The XML lies at the top of its collection or plate, which is one of its `owners`."""
    for top in (owner for owner in owners if len(owner.path) < len(group.path)):
        if (xml := access.metadata_file(top.store.path, f"{top.path}/OME/METADATA.ome.xml")) is None:
            continue
        if (number := _number(top, group.path.removeprefix(top.path).strip("/"), xml)) is not None:
            note = {"format_version": provenance.FORMAT_VERSION, "metadata": read_ome_xml(xml, number).stored()}
            return provenance.applied(image, note, group.store.path)
    return image


def _number(top: Any, name: str, xml: bytes) -> int | None:
    """Of the XML's image for the group of that `name`."""
    notes = access.child(top, "OME")
    listed = None if notes is None else ngff.own(notes.attrs.asdict()).get("series")
    if isinstance(listed, list) and name in listed:
        return listed.index(name)
    well, _, field = name.rpartition("/")
    if not field.isdecimal():
        return None
    if not well:
        return int(field)
    place = ngff.well_place(top.attrs.asdict(), well)
    return well_image(xml, *place, int(field)) if place else None
