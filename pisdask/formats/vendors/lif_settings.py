"""A Leica image's optics, from the hardware settings that are attached to it."""

from typing import Any
from xml.etree.ElementTree import Element

from pisdask.formats.reader_parts import optics
from pisdask.images.metadata import Channel, Metadata

_DIMENSIONS = {"1": "X", "2": "Y", "3": "Z", "4": "T", "5": "λ", "9": "Λ"}
_COLORS = {"Red": "FF0000", "Green": "00FF00", "Blue": "0000FF", "Cyan": "00FFFF", "Magenta": "FF00FF"}
_COLORS |= {"Yellow": "FFFF00", "Gray": "FFFFFF"}


def dimensions(image: Any) -> dict[str, Element]:
    found = image.xml_element.iterfind("Data/Image/ImageDescription/Dimensions/DimensionDescription")
    return {_DIMENSIONS[own.get("DimID")]: own for own in found if own.get("DimID") in _DIMENSIONS}


def sweep_of(image: Any) -> str | None:
    """The axis of a wavelength scan, if that is all that tells its channels apart."""
    spectral = [axis for axis in image.sizes if axis in ("C", "λ", "Λ")]
    return spectral[0] if spectral in (["λ"], ["Λ"]) else None


def _scaled(field: object, factor: float) -> float | None:
    value = optics.number(field)
    return value and value * factor


def metadata(image: Any, tile: int, name: str) -> Metadata:
    data = image.xml_element.find("Data/Image")
    setup = next((e for e in data.iterfind("Attachment/*") if e.tag.endswith("SettingDefinition")), Element(""))
    older = {record.get("Attribute"): record.get("Variant") for record in data.iter("FilterSettingRecord")}
    fields, steps = older | setup.attrib, {}
    for axis, own in dimensions(image).items():
        if image.sizes.get(axis, 1) > 1:
            steps[axis.lower(), own.get("Unit")] = (optics.number(own.get("Length")) or 0) / (image.sizes[axis] - 1)
    objective, times = fields.get("ObjectiveName") or fields.get("Objective"), image.timestamps
    meta = Metadata(
        spacing=optics.spacing({axis: 1e6 * abs(steps.get((axis, "m"), 0)) for axis in "zyx"}, steps.get(("t", "s"))),
        falling=tuple(axis for (axis, unit), step in steps.items() if unit == "m" and step < 0),
        channels=_channels(image, data, setup),
        numerical_aperture=optics.positive(fields.get("NumericalAperture")),
        immersion_index=optics.immersion(fields.get("RefractionIndex"), fields.get("Immersion"), objective),
        magnification=optics.positive(fields.get("Magnification")),
        objective=optics.text(objective),
        name=optics.text(name),
        date=optics.date(f"{times[0]}Z") if times is not None and len(times) else None,
    )
    tiles = data.findall("Attachment[@Name='TileScanInfo']/Tile")
    place, word = (tiles[tile], "Pos") if tile < len(tiles) else (setup, "StagePos")
    return meta.on_stage({axis: _scaled(place.get(word + axis.upper()), 1e6) for axis in "xyz"})


def _channels(image: Any, data: Element, setup: Element) -> tuple[Channel, ...]:
    """A channel for each active detector of each sequence, or for each of a camera's filters."""
    sequences = data.findall(".//LDM_Block_Sequential_List/ATLConfocalSettingDefinition") or [setup]
    active = [(own, d) for own in sequences for d in own.iterfind("DetectorList/Detector[@IsActive='1']")]
    found = [_detected(detector, own, setup) for own, detector in active]
    found = found or [_filtered(info) for info in setup.iter("WideFieldChannelInfo")]
    colors = [_COLORS.get(own.get("LUTName", "")) for own in data.iterfind("ImageDescription/Channels/*")]
    if len(found) != len(colors):
        found = [Channel()] * len(colors)
    channels = [own.model_copy(update={"color": color}) for own, color in zip(found, colors, strict=True)]
    if not (sweep := sweep_of(image)) or sweep not in image.coords:
        return tuple(channels)
    # The scan's coordinates are the blue ends of the detector's band.
    band = _band(*active[0][::-1], setup) if active and sweep == "λ" else None
    half = (band[1] - band[0]) / 2 if band else 0
    field = "emission_nm" if sweep == "λ" else "excitation_nm"
    places = (optics.wavelength(1e9 * at + half) for at in image.coords[sweep])
    swept = (channels[0].model_copy(update={field: at, "name": at and f"{at:g} nm"}) for at in places)
    return tuple(own.model_copy(update={"pinhole_airy": _airy_units(channels[0], own.emission_nm)}) for own in swept)


def _airy_units(known: Channel, emission: float | None) -> float | None:
    """The same pinhole is fewer of them at a longer wavelength."""
    units, before = known.pinhole_airy, known.emission_nm
    return optics.positive(units * before / emission) if units and before and emission else units


def _band(detector: Element, sequence: Element, setup: Element) -> tuple[float, float, str] | None:
    for band in (*sequence.iterfind("Spectro/MultiBand"), *setup.iterfind("Spectro/MultiBand")):
        blue, red = (optics.wavelength(band.get(end)) for end in ("LeftWorld", "RightWorld"))
        if band.get("Channel") == detector.get("Channel") and blue and red:
            return blue, red, band.get("DyeName", "").rpartition("/")[2]
    return None


def _detected(detector: Element, sequence: Element, setup: Element) -> Channel:
    if detector.get("ScanType") == "TLD" or "Trans" in detector.get("Name", ""):
        return Channel(name=detector.get("Name"), mode="transmitted")
    blue, red, dye = _band(detector, sequence, setup) or (0, 0, "")
    lit = [line for line in sequence.iterfind(".//LaserLineSetting") if optics.positive(line.get("IntensityDev"))]
    laser = optics.laser((line.get("LaserLine") for line in lit), red)
    emission, fields = optics.brightest(blue, red), setup.attrib | sequence.attrib
    # The file counts Airy units at one fixed wavelength.
    units, fixed = (
        optics.positive(fields.get(name)) for name in ("PinholeAiry", "EmissionWavelengthForPinholeAiryCalculation")
    )
    return Channel(
        name=optics.text(dye) or detector.get("Name"),
        emission_nm=emission,
        excitation_nm=laser,
        pinhole_um=optics.positive(_scaled(fields.get("Pinhole"), 1e6)),
        pinhole_airy=_airy_units(Channel(pinhole_airy=units, emission_nm=fixed), emission),
        mode="confocal" if detector.get("ScanType") == "Internal" and (laser or 0) < red else None,
    )


def _filtered(info: Element) -> Channel:
    return Channel(
        name=optics.text(info.get("UserDefName")) or optics.text(info.get("FluoCubeName")),
        emission_nm=optics.wavelength(info.get("EmissionWavelength")),
        mode="transmitted" if info.get("ContrastingMethodName", "").startswith("TL") else "widefield",
    )
