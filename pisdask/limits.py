"""The most that a file or an option may declare. `docs/limits.md` states each.

They lie far above real data. Their job is to turn a damaged or hostile number into an error before it is acted on.
"""

from dataclasses import dataclass
from decimal import Decimal

from pisdask.errors import InputError

_SUSPECT = "check that the file is not damaged"


@dataclass(frozen=True)
class Limit:
    most: int
    what: str
    remedy: str

    def check(self, count: int, source: object) -> None:
        if count > self.most:
            shown = f"{count:,}" if count < 10**21 else f"{Decimal(count):.0e}"
            raise InputError(f"{source} has {shown} {self.what}, and the limit is {self.most:,}; {self.remedy}")

    def check_so_far(self, count: int, source: object) -> None:
        """For things that are counted as they are met, so that their whole number is unknown."""
        if count > self.most:
            raise InputError(f"{source} is over the limit of {self.most:,} {self.what}; {self.remedy}")


AXES = Limit(24, "axes", _SUSPECT)
AXIS_LENGTH = Limit(10**7, "pixels along one axis", f"{_SUSPECT}, or split the image")
PIXELS = Limit(10**16, "pixels", f"{_SUSPECT}, or split the image")
CHANNELS = Limit(10**6, "channels", "name the axes with --axes if these are not channels, or split the image")
BLOCK_BYTES = Limit(2**34, "bytes in one compressed block", "write it again in smaller chunks, strips or tiles")
TILES = Limit(10**8, "tiles", "raise --tile, or restore it in parts with --region")

FITS_HDUS = Limit(10**4, "HDUs", "copy the one that you need into a file of its own")
FITS_CARDS = Limit(200_000, "cards in one header", f"{_SUSPECT}, or shorten its HISTORY")
FITS_COLUMNS = Limit(999, "axes or columns in one HDU", _SUSPECT)  # the standard's own
PLANES = Limit(5 * 10**6, "planes", f"{_SUSPECT}, or split the stack")
ZARR_DEPTH = Limit(32, "levels of nested groups", "give the path of the array inside it")
WHOLE_FETCH_BYTES = Limit(
    2**26, "bytes on a server that sends no parts of files, as it ignores `Range`", "download it first"
)
METADATA_BYTES = Limit(2**28, "bytes of metadata in one piece", _SUSPECT)

IMAGES = Limit(10**5, "images to combine", "combine them in parts")
POSITIONS_BYTES = Limit(2**25, "bytes of positions", "give a text file with one line for each image")

PIPELINE_BYTES = Limit(2**22, "bytes in a pipeline file", "give a TOML file, with a pattern in place of a long list")
PIPELINE_DEPTH = Limit(16, "levels of brackets or dotted keys", "write each line as key = value")
PIPELINE_KEYS = Limit(10**4, "keys and tables", "give each option once")
DIGITS = Limit(100, "digits in one number", "write it shorter, as in 1.5e-9")
NAME_BYTES = Limit(255, "bytes in one part of a path", "shorten the name")  # as file systems have it

# Not a refusal: a larger HDU is read with a warning that its checksum was not tested.
DATASUM_BYTES = 2**31
# Nor this: among so many files to combine, each is taken to hold one image.
SEARCHED_FILES = 256
