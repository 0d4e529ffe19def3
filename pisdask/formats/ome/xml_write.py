"""Writing OME-XML. tifffile describes the pixels, and the optics that it has no fields for are added here."""

from typing import Any
from xml.etree import ElementTree

from pisdask.formats.ome.xml import STEPS
from pisdask.formats.reader_parts import optics
from pisdask.images.metadata import Channel, Metadata

_ACQUISITION_MODES = {
    "widefield": "WideField",
    "confocal": "LaserScanningConfocalMicroscopy",
    "spinning-disk": "SpinningDiskConfocal",
    "two-photon": "MultiPhotonMicroscopy",
    "light-sheet": "SPIM",
    "transmitted": "BrightField",
}


def _known(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}


def ome_fields(meta: Metadata, channels: int) -> dict[str, Any]:
    """The fields from which tifffile writes OME-XML."""
    fields = _known({"Name": optics.text(meta.name), "AcquisitionDate": optics.date(meta.date)})
    for axis, name in STEPS.items():
        size = meta.spacing.get(axis)
        if size and size.kind == ("time" if axis == "t" else "length"):
            fields[name], fields[f"{name}Unit"] = size.value, size.symbol
    if len(meta.channels) == channels:
        fields["Channel"] = [_channel_fields(channel) for channel in meta.channels]
    return fields


def _channel_fields(channel: Channel) -> dict[str, Any]:
    rgba = int.from_bytes(bytes.fromhex(channel.color + "FF"), signed=True) if channel.color else None
    fields = {
        "Name": channel.name and "".join(filter(str.isprintable, channel.name)),
        "Color": rgba,
        "EmissionWavelength": channel.emission_nm,
        "ExcitationWavelength": channel.excitation_nm,
        "PinholeSize": channel.pinhole_um,
        "AcquisitionMode": _ACQUISITION_MODES.get(channel.mode or ""),
    }
    return _known(fields)


def with_optics(xml: str, meta: Metadata) -> bytes:
    """tifffile's description of one image, with the objective and the stage's position, in the schema's order."""
    root = ElementTree.fromstring(xml)
    root.set("xmlns", root.tag[1:].partition("}")[0])
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    image, pixels = next(root.iter("Image")), next(root.iter("Pixels"))
    lens = {
        "Model": optics.text(meta.objective),
        "LensNA": meta.numerical_aperture,
        "NominalMagnification": meta.magnification,
    }
    if _known(lens) or meta.immersion_index:
        root.insert(0, instrument := _element("Instrument", ID="Instrument:0"))
        instrument.append(_element("Objective", ID="Objective:0", **lens))
        at = list(image).index(pixels)
        image[at:at] = [
            _element("InstrumentRef", ID="Instrument:0"),
            _element("ObjectiveSettings", ID="Objective:0", RefractiveIndex=meta.immersion_index),
        ]
    position = meta.position_um()
    if (step := meta.step("z").to("um") or 0) < 0 and pixels.get("SizeZ") != "1":  # a pixel's size has no sign there
        pixels.extend([_plane(z, position | {"z": position.get("z", 0) + z * step}) for z in (0, 1)])
    elif position:
        pixels.append(_plane(0, position))
    return b'<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "unicode").encode()


def _plane(z: int, position: dict[str, float]) -> ElementTree.Element:
    places = {f"Position{axis.upper()}": at for axis, at in position.items()}
    return _element("Plane", TheZ=z, TheT=0, TheC=0, **places, **{f"{name}Unit": "µm" for name in places})


def _element(tag: str, **fields: Any) -> ElementTree.Element:
    return ElementTree.Element(tag, {name: str(value) for name, value in _known(fields).items()})
