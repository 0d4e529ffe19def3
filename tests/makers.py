"""Microscope makers' files of an array with axes position, t, c, z, y and x, all with the same optics.

CZI is written by Zeiss's library and DeltaVision by `mrc`. The others have no public writer, so they are put together
here, and the tests read ND2 and LIF back with those formats' own libraries.
"""

import struct
import zlib

import h5py
import mrc
import numpy as np
import pytest

STEPS = {"z": 0.3, "y": 0.1, "x": 0.1}  # µm
APERTURE, OIL, EMISSIONS = 1.35, 1.515, (520, 610, 680)
APART = 500  # µm between positions, along x


def zeiss_library():
    return pytest.importorskip("pylibCZIrw.czi")


def write_czi(path, data, compression=None):
    czi = zeiss_library()
    with czi.create_czi(str(path), compression_options=compression) as file:
        for p, t, c, z in np.ndindex(data.shape[:4]):
            file.write(data[p, t, c, z], (p * 2 * data.shape[-1] - 7, 3), {"T": t, "C": c, "Z": z}, scene=p)
    channels = "".join(
        f'<Channel Name="dye{c}"><EmissionWavelength>{EMISSIONS[c]}</EmissionWavelength></Channel>'
        for c in range(data.shape[2])
    )
    steps = "".join(f'<Distance Id="{a.upper()}"><Value>{step * 1e-6}</Value></Distance>' for a, step in STEPS.items())
    with czi.edit_czi(str(path)) as editor, editor.edit_session() as notes:
        notes.set_xml(
            f"<ImageDocument><Metadata><Information><Image><Dimensions><Channels>{channels}</Channels></Dimensions>"
            f"</Image><Instrument><Objectives><Objective><LensNA>{APERTURE}</LensNA><Immersion>Oil</Immersion>"
            f"</Objective></Objectives></Instrument></Information><Scaling><Items>{steps}</Items></Scaling>"
            "</Metadata></ImageDocument>"
        )


def write_dv(path, data):
    """Positions are visited in turn, as times. The bottom row comes first."""
    positions, times, channels, depth = data.shape[:4]
    planes = data.swapaxes(0, 1).reshape(-1, *data.shape[4:])[:, ::-1].copy()
    notes = np.zeros((times, positions, channels * depth, 8 + 32), "f4")
    notes[..., 8 + 2] = APART * np.arange(positions)[:, None]
    file = mrc.Mrc2(str(path), "w")
    file.initHdrForArr(planes)
    file.makeExtendedHdr(8, 32, len(planes))
    file.extFloats[: len(planes)] = notes.reshape(len(planes), -1)[:, 8:]
    head = file.hdr
    head.NumTimes, head.NumWaves, head.ImgSequence, head.LensNum = times * positions, channels, 2, 10003
    head.d, head.wave = list(STEPS.values())[::-1], [*EMISSIONS, 0, 0]
    file.writeHeader(seekTo0=True)
    file.writeExtHeader(seekTo0=True)
    file.writeStack(planes)
    file.close()


def write_ims(path, data, **compression):
    def note(name, **fields):
        group = file.require_group(name)
        group.attrs.update({key: np.frombuffer(str(value).encode(), "S1") for key, value in fields.items()})
        return group

    sizes = dict(zip("ZYX", data.shape[3:], strict=True))
    chunks = tuple(min(n + 1, most) for n, most in zip(data.shape[3:], (4, 256, 256), strict=True))
    padding = [(0, -n % side) for n, side in zip(data.shape[3:], chunks, strict=True)]
    with h5py.File(path, "w") as file:
        for p, t, c in np.ndindex(data.shape[:3]):
            name = f"DataSet{p or ''}/ResolutionLevel 0/TimePoint {t}/Channel {c}"
            group = note(name, **{f"ImageSize{axis}": n for axis, n in sizes.items()})
            group.create_dataset("Data", data=np.pad(data[p, t, c], padding), chunks=chunks, **compression)
            ends = {f"ExtMax{i}": sizes[a] * STEPS[a.lower()] + APART * p * (a == "X") for i, a in enumerate("XYZ")}
            note(f"DataSetInfo{p or ''}/Image", Unit="um", NumericalAperture=APERTURE, ExtMin0=APART * p, **ends)
            light = {"LSMEmissionWavelength": f"{EMISSIONS[c]} nm", "RefractionIndexImmersion": OIL}
            note(f"DataSetInfo{p or ''}/Channel {c}", Name=f"dye{c}", Color="0 1 0", **light)


def write_lif(path, data, stored=None):
    """One image whose tiles are the positions, with a sequence for each channel. Only `stored` bytes are kept."""
    pixels = np.ascontiguousarray(data.transpose(1, 0, 3, 2, 4, 5))
    strides, sizes = (dict(zip("tpzcyx", line, strict=True)) for line in (pixels.strides, pixels.shape))
    numbers = {"x": 1, "y": 2, "z": 3, "t": 4, "p": 10}
    dimensions = [(number, sizes[a], STEPS.get(a, 0), strides[a]) for a, number in numbers.items() if sizes[a] > 1]
    channels = [(0, c * strides["c"]) for c in range(sizes["c"])]
    sequences = "".join(
        f'<ATLConfocalSettingDefinition><Spectro><MultiBand Channel="2" LeftWorld="{at - 20}" RightWorld="{at + 20}"/>'
        '</Spectro><DetectorList><Detector Channel="1" IsActive="0"/><Detector Channel="2" IsActive="1"/>'
        "</DetectorList></ATLConfocalSettingDefinition>"
        for at in EMISSIONS[: sizes["c"]]
    )
    tiles = "".join(f'<Tile PosX="{APART * p * 1e-6}" PosY="0"/>' for p in range(sizes["p"]))
    attachments = (
        f'<Attachment Name="TileScanInfo">{tiles}</Attachment><Attachment Name="HardwareSetting">'
        f'<ATLConfocalSettingDefinition NumericalAperture="{APERTURE}" Immersion="OIL"/><LDM_Block_Sequential>'
        f"<LDM_Block_Sequential_List>{sequences}</LDM_Block_Sequential_List></LDM_Block_Sequential></Attachment>"
    )
    write_lif_block(path, pixels.tobytes()[:stored], dimensions, channels, attachments)


def write_lif_block(path, block, dimensions, channels, attachments=""):
    """A dimension is its number, length, step in µm and stride. A channel is its colour's tag and its offset."""
    axes = "".join(
        f'<DimensionDescription DimID="{number}" NumberOfElements="{n}" Origin="0" BitInc="0" Unit="m" '
        f'Length="{step * 1e-6 * (n - 1)}" BytesInc="{stride}"/>'
        for number, n, step, stride in dimensions
    )
    colours = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="{tag}" Resolution="16" NameOfMeasuredQuantity="" Min="0" '
        f'Max="1" Unit="" LUTName="Green" IsLUTInverted="0" BytesInc="{offset}" BitInc="0"/>'
        for tag, offset in channels
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Children><Element Name="scan"><Data><Image>'
        f"<ImageDescription><Channels>{colours}</Channels><Dimensions>{axes}</Dimensions></ImageDescription>"
        f'{attachments}</Image></Data><Memory Size="{len(block)}" MemoryBlockID="M"/></Element></Children></Element>'
        "</LMSDataContainerHeader>"
    )
    with path.open("wb") as file:
        file.write(struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le"))
        file.write(struct.pack("<IIBQBI", 0x70, 16, 0x2A, len(block), 0x2A, 1) + "M".encode("utf-16-le"))
        file.write(block)


def _variant(name, value):
    """Nikon's binary form of nested fields."""
    label = (name + "\0").encode("utf-16-le")
    kinds = {bool: (1, "<?"), int: (2, "<i"), float: (6, "<d"), str: (8, None), dict: (11, None)}
    kind, form = kinds[type(value)]
    head = bytes([kind, len(label) // 2]) + label
    if form or kind == 8:
        return head + (struct.pack(form, value) if form else (value + "\0").encode("utf-16-le"))
    items = b"".join(_variant(*item) for item in value.items())
    return head + struct.pack("<IQ", len(value), len(head) + 12 + len(items)) + items + bytes(8 * len(value))


def write_nd2(path, data, packed=False, frames=None, colour=False):
    """Only the first `frames` are stored, as when an acquisition is stopped. With `colour`, the channels make one."""
    positions, times, channels, depth, height, width = data.shape
    order = list(np.ndindex(times, positions, depth))[:frames]
    points = {f"i{p}": {"dPosX": float(APART * p), "dPosName": f"cell{p}"} for p in range(positions)}
    experiment = {}
    for kind, count, fields in (
        (4, depth, {"dZStep": STEPS["z"]}),
        (2, positions, {"Points": points}),
        (1, times, {"dStart": 0.0, "dPeriod": 2000.0, "dDuration": 0.0}),
    ):
        inner = {"ppNextLevelEx": {"i0": experiment}} if experiment else {}
        experiment = {"eType": kind, "uLoopPars": {"uiCount": count, **fields}, **inner}
    planes = {
        f"a{c}": {
            "sDescription": f"dye{c}",
            "pFluorescentProbe": {
                "m_EmissionSpectrum": {"uiCount": 1, "pPoint": {"Point0": {"dWavelength": float(at), "dTValue": 1.0}}}
            },
        }
        for c, at in enumerate(EMISSIONS[:channels])
    }
    picture = {"bCalibrated": True, "dCalibration": STEPS["x"], "dObjectiveNA": APERTURE, "dRefractIndex1": OIL}
    sizes = {"uiWidth": width, "uiHeight": height, "uiWidthBytes": 2 * width * channels, "uiComp": channels}
    sizes |= {
        "uiBpcInMemory": 16,
        "uiBpcSignificant": 16,
        "uiSequenceCount": len(order),
        "eCompression": 2 * (not packed),
    }
    if colour:
        planes, channels = {"a0": planes["a0"] | {"uiCompCount": channels}}, 1
    index = b""
    with path.open("wb") as file:

        def chunk(name, content, room=4072):
            nonlocal index
            index += name + struct.pack("<QQ", file.tell(), len(content))
            file.write(struct.pack("<IIQ", 0x0ABECEDA, room, len(content)) + name.ljust(room, b"\0") + content)

        chunk(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"), 32)
        chunk(b"ImageAttributesLV!", _variant("SLxImageAttributes", sizes))
        chunk(b"ImageMetadataLV!", _variant("SLxExperiment", experiment))
        picture["sPicturePlanes"] = {"uiCount": channels, "sPlaneNew": planes}
        chunk(b"ImageMetadataSeqLV|0!", _variant("SLxPictureMetadata", picture))
        chunk(b"CustomData|AcqTimesCache!", bytes(8 * len(order)))
        for number, (t, p, z) in enumerate(order):
            frame = np.moveaxis(data[p, t, :, z], 0, -1).tobytes()
            chunk(f"ImageDataSeq|{number}!".encode(), bytes(8) + (zlib.compress(frame, 1) if packed else frame))
        end = b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", file.tell())
        chunk(b"ND2 FILEMAP SIGNATURE NAME 0001!", index + end, 32)


WRITERS = {".czi": write_czi, ".dv": write_dv, ".ims": write_ims, ".lif": write_lif, ".nd2": write_nd2}
