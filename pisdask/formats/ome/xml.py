"""OME-XML, as found in OME-TIFF files and beside bioformats2raw stores."""

import math
import re
import sys
from typing import Any
from xml.etree import ElementTree

from pisdask.formats.metadata import Channel, Metadata
from pisdask.units import NANOMETER, Size

_IMMERSION = {"Oil": 1.515, "Water": 1.333, "WaterDipping": 1.333, "Glycerol": 1.47, "Air": 1.0}
_STEPS = {"x": "PhysicalSizeX", "y": "PhysicalSizeY", "z": "PhysicalSizeZ", "t": "TimeIncrement"}


def _parsed(text: str | bytes) -> ElementTree.Element | None:
    try:
        return ElementTree.fromstring(text)
    except (ElementTree.ParseError, ValueError, LookupError):  # the last two for an encoding that it cannot use
        return None


def declared_planes(text: str | bytes) -> int | None:
    """The most planes that the images' sizes, or the counts within them, add up to. None if the XML is ill-formed."""
    if (root := _parsed(text)) is None:
        return None

    def count(element: ElementTree.Element, name: str) -> float:
        return abs(_number(element, name) or 1)

    sized = sum(math.prod(count(pixels, f"Size{axis}") for axis in "ZCT") for pixels in root.iterfind(".//{*}Pixels"))
    listed = sum(max(count(data, "PlaneCount"), count(data, "NumPlanes")) for data in root.iterfind(".//{*}TiffData"))
    folded = [
        abs((_number(axis, "End") or 0) - (_number(axis, "Start") or 0)) / count(axis, "Step")
        for axis in root.iterfind(".//{*}Modulo/*")
    ]
    return int(min(max(sized, listed, *folded), sys.float_info.max))


def read_ome_xml(text: str | bytes, series: int) -> Metadata:
    root = _parsed(text)
    if root is None or series >= len(images := root.findall("{*}Image")):
        return Metadata()
    image = images[series]
    pixels = image.find("{*}Pixels")
    if pixels is None:
        return Metadata()
    steps = {axis: _size(pixels, name, "s" if axis == "t" else "µm") for axis, name in _STEPS.items()}
    used = image.find("{*}ObjectiveSettings")
    objectives = [o for o in root.findall(".//{*}Objective") if used is None or o.get("ID") == used.get("ID")]
    objective = objectives[0] if len(objectives) == 1 else ElementTree.Element("Objective")
    aperture, index = _size(objective, "LensNA", None), None if used is None else _size(used, "RefractiveIndex", None)
    channels = tuple(_channel(element) for element in pixels.findall("{*}Channel"))
    return Metadata(
        spacing={axis: size for axis, size in steps.items() if size},
        channels=channels if any(channel != Channel() for channel in channels) else (),
        numerical_aperture=aperture.value if aperture else None,
        immersion_index=index.value if index else _IMMERSION.get(objective.get("Immersion", "")),
    )


def _number(element: ElementTree.Element, name: str) -> float | None:
    try:
        # Some writers follow their locale. A field holds one number, so a comma can only be its decimal point.
        value = float(element.attrib[name].replace(",", "."))
    except (KeyError, ValueError):
        return None
    return None if math.isnan(value) else min(max(value, -sys.float_info.max), sys.float_info.max)


def _size(element: ElementTree.Element, name: str, unit: str | None) -> Size | None:
    value = _number(element, name) or 0
    return Size.step(value, element.get(f"{name}Unit", unit)) if value > 0 else None


def _channel(element: ElementTree.Element) -> Channel:
    emission, excitation = (_size(element, f"{kind}Wavelength", "nm") for kind in ("Emission", "Excitation"))
    rgba = element.get("Color", "")
    return Channel(
        name=element.get("Name") or None,
        color=f"{int(rgba) >> 8 & 0xFFFFFF:06X}" if re.fullmatch("-?[0-9]{1,10}", rgba) else None,
        emission_nm=emission.over(NANOMETER) if emission else None,
        excitation_nm=excitation.over(NANOMETER) if excitation else None,
    )


def ome_fields(meta: Metadata, channels: int) -> dict[str, Any]:
    """The `metadata` argument from which tifffile writes OME-XML."""
    fields: dict[str, Any] = {}
    for axis, name in _STEPS.items():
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
    }
    return {name: value for name, value in fields.items() if value is not None}
