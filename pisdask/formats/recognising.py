"""Which format a file has, by how it starts and only in doubt by its ending."""

from dataclasses import dataclass
from pathlib import Path

from pisdask.errors import InputError

HEAD = 4096  # bytes that are enough to tell
SUPPORTED = "give Zarr, OME-Zarr, FITS, TIFF, .npy, CZI, ND2, LIF, DeltaVision, Imaris, or a folder of TIFF planes"
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_HDF5 = (b"\x89HDF\r\n\x1a\n",)
_BIO_FORMATS = "convert it to OME-Zarr with bioformats2raw, or to OME-TIFF with Bio-Formats' bfconvert"
_FIJI = "open it in Fiji and save it as TIFF"


@dataclass(frozen=True)
class _Signs:
    """All that are given must be there."""

    starts: tuple[bytes, ...] = (b"",)
    at: int = 0
    holds: bytes = b""
    endings: tuple[str, ...] = ("",)

    def fit(self, name: str, head: bytes) -> bool:
        return head.startswith(self.starts, self.at) and self.holds in head and name.lower().endswith(self.endings)


@dataclass(frozen=True)
class Reader:
    """A module of `formats` and its function, imported only when needed. `series` says that it takes `--series`."""

    module: str
    function: str
    series: bool = True


# The first that fits counts. A format that is not read has its name and the way to convert it.
_FORMATS: dict[_Signs, Reader | tuple[str, str]] = {
    _Signs(_TIFF, endings=(".vsi",)): ("an Olympus VSI file, whose TIFF part is only a preview", _BIO_FORMATS),
    _Signs((b"SIMPLE", b"\x1f\x8b", b"BZh")): Reader("fits.read", "open_fits", series=False),
    _Signs(_TIFF): Reader("tiff.read", "open_tiff"),
    _Signs((b"\x93NUMPY",)): Reader("npy.read", "open_npy", series=False),
    _Signs((b"PK",)): Reader("zarr.read", "open_zarr"),
    _Signs((b"ZISRAWFILE",)): Reader("vendors.czi", "open_czi"),
    _Signs((b"\xda\xce\xbe\n",)): Reader("vendors.nd2", "open_nd2"),
    _Signs((b"\0\0\0\x0cjP",), endings=(".nd2",)): Reader("vendors.nd2", "open_nd2"),
    _Signs((b"\x70\0\0\0",), holds=b"L\0M\0S\0"): Reader("vendors.lif", "open_lif"),
    _Signs(_HDF5): Reader("vendors.imaris", "open_imaris"),
    _Signs((b"\xa0\xc0", b"\xc0\xa0"), at=96): Reader("vendors.deltavision", "open_deltavision"),
    _Signs((b"<", b"\xef\xbb\xbf<"), holds=b"OME "): Reader("tiff.read", "open_companion"),
    _Signs(endings=(".companion.ome",)): Reader("tiff.read", "open_companion"),
    _Signs((b"OLYMPUSRAWFORMAT",)): ("an Olympus OIR file", _BIO_FORMATS),
    _Signs(endings=(".oib", ".oif", ".ets")): ("an Olympus file", _BIO_FORMATS),
    _Signs(endings=(".zvi",)): ("a Zeiss AxioVision file", _BIO_FORMATS),
    _Signs(endings=(".xlef", ".xlif", ".xlcf", ".lei")): ("a Leica project", f"save it as LIF, or {_BIO_FORMATS}"),
    _Signs(endings=(".nd",)): ("a MetaMorph experiment", f"give the folder of its TIFF files, or {_BIO_FORMATS}"),
    _Signs(endings=(".sld", ".sldy")): ("a SlideBook file", _BIO_FORMATS),
    _Signs(endings=(".ics", ".ids")): ("an ICS file", _BIO_FORMATS),
    _Signs(endings=(".obf", ".msr")): ("an Imspector file", _BIO_FORMATS),
    _Signs(endings=(".mvd2",)): ("a Volocity library", _BIO_FORMATS),
    _Signs((b"DCIMG",)): ("a Hamamatsu DCIMG file", _BIO_FORMATS),
    _Signs(holds=b"<SpimData"): ("a BigDataViewer data set", _BIO_FORMATS),
    _Signs((b"MAP ",), at=208): ("an MRC file", _BIO_FORMATS),
    _Signs((b"DICM",), at=128): ("a DICOM file", _BIO_FORMATS),
    _Signs((b"n+1\0", b"ni1\0"), at=344): ("a NIfTI file", _BIO_FORMATS),
    _Signs((b"NRRD",)): ("an NRRD file", _BIO_FORMATS),
    _Signs((b"\x89PNG",)): ("a PNG file", _FIJI),
    _Signs((b"\xff\xd8\xff",)): ("a JPEG file, which has lost the photons' noise", f"give the original, or {_FIJI}"),
    _Signs((b"MATLAB",)): ("a MATLAB file", "write the image as TIFF with MATLAB's imwrite"),
}


def reader_of(path: Path, head: bytes) -> Reader:
    found = next((kind for signs, kind in _FORMATS.items() if signs.fit(path.name, head)), None)
    if found is None:
        raise InputError(f"{path} is not an image format that pisdask reads; {SUPPORTED}")
    if isinstance(found, tuple):
        raise InputError(f"{path} is {found[0]}; pisdask does not read that, so {found[1]}")
    return found


def check_folder(path: Path) -> None:
    if (path / "attributes.json").is_file() or path.suffix.lower() == ".n5":
        raise InputError(
            f"{path} is an N5 store; pisdask does not read that, so open it with Fiji's N5 importer and save it as "
            "OME-Zarr with its N5 exporter"
        )
