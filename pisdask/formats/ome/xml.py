"""OME-XML, as found in OME-TIFF files and beside bioformats2raw stores. It follows the OME schema of 2016-06."""

import math
import re
import sys
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from pisdask.formats.ome import unit_names
from pisdask.formats.reader_parts import optics
from pisdask.images.metadata import Channel, Metadata
from pisdask.units import Size

STEPS = {"x": "PhysicalSizeX", "y": "PhysicalSizeY", "z": "PhysicalSizeZ", "t": "TimeIncrement"}


def _parsed(text: str | bytes) -> Element | None:
    try:
        return ElementTree.fromstring(text)
    except (ElementTree.ParseError, ValueError, LookupError):  # the last two for an encoding that it cannot use
        return None


def borrowed(text: str | bytes) -> str | None:
    """For use with another file than it came from, so without that file's identity. None if it is ill-formed."""
    if (root := _parsed(text)) is None:
        return None
    root.attrib.pop("UUID", None)
    return ElementTree.tostring(root, "unicode")


def metadata_file(text: str) -> str | None:
    """The file that holds the metadata, if `text` only points to it."""
    root = _parsed(text) if "BinaryOnly" in text else None
    return None if root is None else _child(root, "BinaryOnly").get("MetadataFile")


def pixel_files(text: str) -> list[str]:
    root = _parsed(text)
    return [] if root is None else [uuid.attrib["FileName"] for uuid in root.iterfind(".//{*}UUID[@FileName]")]


def declared_planes(text: str | bytes) -> int | None:
    """The most planes that the images' sizes, or the counts within them, add up to. None if the XML is ill-formed."""
    if (root := _parsed(text)) is None:
        return None

    def count(element: Element, name: str) -> float:
        return abs(_number(element, name) or 1)

    sized = sum(math.prod(count(pixels, f"Size{axis}") for axis in "ZCT") for pixels in root.iterfind(".//{*}Pixels"))
    listed = sum(max(count(data, "PlaneCount"), count(data, "NumPlanes")) for data in root.iterfind(".//{*}TiffData"))
    folded = [
        abs((_number(axis, "End") or 0) - (_number(axis, "Start") or 0)) / count(axis, "Step")
        for axis in root.iterfind(".//{*}Modulo/*")
    ]
    return int(min(max(sized, listed, *folded), sys.float_info.max))


def well_image(text: str | bytes, row: int, column: int, field: int) -> int | None:
    """The number of the image that shows a field of a plate's well."""
    if (root := _parsed(text)) is None:
        return None
    fields = root.findall(f"{{*}}Plate/{{*}}Well[@Row='{row}'][@Column='{column}']/{{*}}WellSample/{{*}}ImageRef")
    images = [image.get("ID") for image in root.iterfind("{*}Image")]
    return next((images.index(own.get("ID")) for own in fields[field:][:1] if own.get("ID") in images), None)


def read_ome_xml(text: str | bytes, series: int, name: str | None = None) -> Metadata:
    """An image's `name` counts before its number, which leaves out those whose files are missing."""
    root = _parsed(text)
    if root is None or series >= len(images := root.findall("{*}Image")):
        return Metadata()
    named = [image for image in images if name and image.get("Name") == name]
    image = named[0] if len(named) == 1 else images[series]
    pixels, used = _child(image, "Pixels"), _child(image, "ObjectiveSettings")
    steps = {axis: _size(pixels, name, "s" if axis == "t" else "µm") for axis, name in STEPS.items()}
    objectives = [o for o in root.findall(".//{*}Objective") if used.get("ID") in (None, o.get("ID"))]
    objective = objectives[0] if len(objectives) == 1 else Element("Objective")
    channels = tuple(_channel(element) for element in pixels.findall("{*}Channel"))
    media = used.get("RefractiveIndex"), used.get("Medium"), objective.get("Immersion"), objective.get("Model")
    meta = Metadata(
        spacing={axis: size for axis, size in steps.items() if size},
        channels=channels if any(channel != Channel() for channel in channels) else (),
        numerical_aperture=optics.positive(objective.get("LensNA")),
        immersion_index=optics.immersion(*media),
        magnification=optics.positive(
            objective.get("NominalMagnification") or objective.get("CalibratedMagnification")
        ),
        objective=optics.text(objective.get("Model")),
        name=None if re.fullmatch(r"Image\d+", image.get("Name", "")) else optics.text(image.get("Name")),  # tifffile's
        date=optics.date(image.findtext("{*}AcquisitionDate")),
    )
    plane, label = _child(pixels, "Plane"), _child(image, "StageLabel")
    places = {axis: (_place(plane, f"Position{axis.upper()}"), _place(label, axis.upper())) for axis in "xyz"}
    deeper = next((own for own in pixels.iterfind("{*}Plane") if own.get("TheZ", "0") != "0"), plane)
    if plane.get("TheZ") == "0":
        meta = meta.heading("z", places["z"][0], _place(deeper, "PositionZ"))
    return meta.on_stage({axis: labelled if own is None else own for axis, (own, labelled) in places.items()})


def _child(parent: Element, tag: str) -> Element:
    """The first, or an empty one."""
    return next(parent.iterfind(f"{{*}}{tag}"), Element(tag))


def _place(element: Element, name: str) -> float | None:
    """In µm, which is also what writers mean by the stage's own "reference frame"."""
    value = optics.number(element.get(name))
    return value and value * (unit_names.one(element.get(f"{name}Unit")).to("um") or 1)


def _number(element: Element, name: str) -> float | None:
    try:
        # Some writers follow their locale. A field holds one number, so a comma can only be its decimal point.
        value = float(element.attrib[name].replace(",", "."))
    except (KeyError, ValueError):
        return None
    return None if math.isnan(value) else min(max(value, -sys.float_info.max), sys.float_info.max)


def _size(element: Element, name: str, unit: str | None) -> Size | None:
    return unit_names.step(_number(element, name) or 0, element.get(f"{name}Unit", unit))


def _channel(element: Element) -> Channel:
    emission, excitation = (_size(element, f"{kind}Wavelength", "nm") for kind in ("Emission", "Excitation"))
    rgba, pinhole = element.get("Color", ""), _size(element, "PinholeSize", "µm")
    return Channel(
        name=element.get("Name") or None,
        color=f"{int(rgba) >> 8 & 0xFFFFFF:06X}" if re.fullmatch("-?[0-9]{1,10}", rgba) else None,
        emission_nm=emission.to("nm") if emission else None,
        excitation_nm=excitation.to("nm") if excitation else None,
        pinhole_um=pinhole.to("um") if pinhole else None,
        mode=optics.mode(element.get("AcquisitionMode"), element.get("IlluminationType")),
    )
