"""One small stack in every kind of file that pisdask reads, written by other libraries."""

import bz2
import gzip
import shutil
from functools import partial

import numpy as np
import tifffile
import zarr
from astropy.io import fits
from zarr.codecs import BloscCodec, BytesCodec, GzipCodec, ShardingCodec

# Noise, which codecs store as it is, so that they have no structure by which to notice a cut. No value is a fill value.
STACK = np.random.default_rng(0).integers(1, 2**15, (5, 18, 20)).astype("i2")
CHUNKS = (2, 9, 10)


def _fits(path, pack=bytes, kind=fits.PrimaryHDU, more=()):
    hdus = [kind(STACK)] if kind is fits.PrimaryHDU else [fits.PrimaryHDU(), kind(STACK, name="SCI")]
    fits.HDUList([*hdus, *(fits.ImageHDU(STACK // 2, name=name) for name in more)]).writeto(path)
    path.write_bytes(pack(path.read_bytes()))


def _tiff(path, **options):
    tifffile.imwrite(path, STACK, photometric="minisblack", **options)


def _tiff_by_page(path, **options):
    with tifffile.TiffWriter(path) as file:
        for plane in STACK:
            file.write(plane, metadata=None, contiguous=False, **options)


def _npy(path):
    with path.open("wb") as file:
        np.save(file, STACK)


def _zarr(path, **options):
    zarr.create_array(path, data=STACK, **{"chunks": CHUNKS} | options)


def _sharded(path, **options):
    codec = ShardingCodec(chunk_shape=(1, 9, 10), codecs=[BytesCodec(), BloscCodec()], **options)
    _zarr(path, chunks=(3, 18, 20), serializer=codec, compressors=None)


def _zip(path):
    _zarr(path.with_name("inside"), shards=(4, 18, 20))
    shutil.move(shutil.make_archive(path, "zip", path.with_name("inside")), path)


def _ome_zarr(path, version):
    axes = [{"name": axis, "type": "space"} for axis in "zyx"]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [3, 1, 1]}]}
    notes = {"multiscales": [{"axes": axes, "datasets": [level]}]}
    group = zarr.create_group(path, zarr_format=version, attributes=notes if version == 2 else {"ome": notes})
    group.create_array("0", data=STACK, chunks=(3, 18, 20))


ZYX = {"metadata": {"axes": "ZYX"}}
WRITERS = {
    "fits": _fits,
    "fits gzip": partial(_fits, pack=gzip.compress),
    "fits bzip2": partial(_fits, pack=bz2.compress),
    "fits rice": partial(_fits, kind=fits.CompImageHDU),
    "fits extensions": partial(_fits, kind=fits.ImageHDU, more=("ERR", "DQ")),
    "tiff": partial(_tiff, metadata=None),
    "tiff by page": _tiff_by_page,
    "tiff by page, deflated": partial(_tiff_by_page, compression="zlib", rowsperstrip=5),
    "tiff shaped": _tiff,
    "tiff shaped, one page": partial(_tiff, truncate=True),
    "tiff imagej": partial(_tiff, imagej=True, **ZYX),
    "tiff imagej, one page": partial(_tiff, imagej=True, truncate=True, **ZYX),
    "tiff imagej, deflated": partial(_tiff, imagej=True, compression="zlib", **ZYX),
    "tiff ome": partial(_tiff, ome=True, **ZYX),
    "tiff ome, lzw": partial(_tiff, ome=True, compression="lzw", **ZYX),
    "tiff tiled": partial(_tiff, tile=(16, 16)),
    "tiff big": partial(_tiff, bigtiff=True, byteorder=">", compression="zstd", metadata=None),
    "npy": _npy,
    "zarr 2": partial(_zarr, zarr_format=2, compressors={"id": "blosc"}),
    "zarr 2, zlib": partial(_zarr, zarr_format=2, compressors={"id": "zlib"}),
    "zarr 2, lz4": partial(_zarr, zarr_format=2, compressors={"id": "lz4"}),
    "zarr 3": _zarr,
    "zarr 3, raw": partial(_zarr, compressors=None),
    "zarr 3, gzip": partial(_zarr, compressors=GzipCodec()),
    "zarr 3, blosc": partial(_zarr, compressors=BloscCodec()),
    "zarr sharded": _sharded,
    "zarr sharded, index first": partial(_sharded, index_location="start"),
    "zarr sharded, no checksum": partial(_sharded, index_codecs=[BytesCodec()]),
    "zarr zip": _zip,
    "zarr ome 0.4": partial(_ome_zarr, version=2),
    "zarr ome 0.5": partial(_ome_zarr, version=3),
}
