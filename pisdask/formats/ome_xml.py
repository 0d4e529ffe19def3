"""OME-XML, as found in OME-TIFF files and beside bioformats2raw stores."""

from typing import Any
from xml.etree import ElementTree

from pisdask.formats.metadata import Channel, Metadata
from pisdask.units import NANOMETER, Size

_IMMERSION = {"Oil": 1.515, "Water": 1.333, "WaterDipping": 1.333, "Glycerol": 1.47, "Air": 1.0}
_STEPS = {"x": "PhysicalSizeX", "y": "PhysicalSizeY", "z": "PhysicalSizeZ", "t": "TimeIncrement"}


def read_ome_xml(text: str | bytes, series: int) -> Metadata:
    try:
        root = ElementTree.fromstring(text)
        image = root.findall("{*}Image")[series]
    except (ElementTree.ParseError, IndexError):
        return Metadata()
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


def _size(element: ElementTree.Element, name: str, unit: str | None) -> Size | None:
    try:
        value = float(element.attrib[name])
    except (KeyError, ValueError):
        return None
    return Size.of(value, element.get(f"{name}Unit", unit)) if 0 < value < float("inf") else None


def _channel(element: ElementTree.Element) -> Channel:
    emission, excitation = (_size(element, f"{kind}Wavelength", "nm") for kind in ("Emission", "Excitation"))
    rgba = element.get("Color", "")
    return Channel(
        name=element.get("Name") or None,
        color=f"{int(rgba) >> 8 & 0xFFFFFF:06X}" if rgba.removeprefix("-").isdigit() else None,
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
