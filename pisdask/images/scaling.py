"""Values that are stored as uint16: `value = stored * scale + zero`, with a scale and a zero for each channel."""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, NonNegativeInt, PositiveInt, model_validator

from pisdask.images.image import Derived, Image
from pisdask.regions import Region

TOP = 2**16 - 1


class ChannelScale(BaseModel):
    """With `blank`, a stored 0 marks a pixel without a value. The other fields say what storing did to the values."""

    model_config = ConfigDict(frozen=True)

    scale: Annotated[FiniteFloat, Field(gt=0)]
    zero: FiniteFloat
    blank: bool = False
    least: FiniteFloat | None = None
    greatest: FiniteFloat | None = None
    rounded: bool = True  # false where all values are stored exactly
    negative: NonNegativeInt = 0
    missing: NonNegativeInt = 0
    clipped: NonNegativeInt = 0

    @property
    def is_plain(self) -> bool:
        """Whether the stored numbers are the values."""
        return (self.scale, self.zero, self.blank) == (1, 0, False)

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest value that can be stored."""
        return self.zero + self.blank * self.scale, self.zero + TOP * self.scale

    def __str__(self) -> str:
        factor = f" x {self.scale:.17g}" if self.scale > 1 else f" / {1 / self.scale:.17g}" * (self.scale < 1)
        shift = f" {'-' if self.zero < 0 else '+'} {abs(self.zero):.17g}" * bool(self.zero)
        return f"value = stored{factor}{shift}" + ", and 0 marks no data" * self.blank


class Scaling(BaseModel):
    """`grid` is the shape of `channels` along the axes other than y and x that are longer than 1.

    Every format keeps those axes and their order, although it may rename them or move y and x.
    """

    channels: list[ChannelScale] = Field(min_length=1)
    grid: list[PositiveInt]

    @model_validator(mode="after")
    def _has_every_channel(self) -> Self:
        if math.prod(self.grid) != len(self.channels):
            raise ValueError("its scales are not whole")
        return self

    @classmethod
    def over(cls, image: Image, channel_axes: tuple[int, ...], channels: list[ChannelScale]) -> Self:
        return cls(channels=channels, grid=[image.shape[i] if i in channel_axes else 1 for i in _long_axes(image)])

    @classmethod
    def of(cls, image: Image) -> Self | None:
        """From the record of the run that wrote it."""
        stored = (image.record or {}).get("scaling")
        return cls.model_validate(stored) if stored else None

    @property
    def is_plain(self) -> bool:
        return all(channel.is_plain for channel in self.channels)

    def __str__(self) -> str:
        texts = list(map(str, self.channels))
        return texts[0] if len(set(texts)) == 1 else "; ".join(f"channel {n}: {own}" for n, own in enumerate(texts))

    def along(self, image: Image, name: str) -> NDArray[Any]:
        """One field of the channels, in a shape that broadcasts to the image's."""
        values = np.array([getattr(channel, name) for channel in self.channels])
        if (values == values[0]).all():  # as in FITS, which may order the axes in any way
            return values[:1].reshape([1] * len(image.shape))
        lengths = dict(zip(_long_axes(image), self.grid, strict=True))
        return values.reshape([lengths.get(axis, 1) for axis in range(len(image.shape))])

    def packed(self, image: Image, nodata: float | None) -> Image:
        """A view of the numbers to store. NaN and `nodata` become 0."""
        pixels = _Packed(image.pixels, *self._arrays(image), nodata)
        return replace(image, pixels=pixels, dtype=np.dtype(np.uint16))

    def unpacked(self, image: Image) -> Image:
        """A view of the values of stored numbers."""
        if self.is_plain or image.dtype != np.uint16:  # a FITS file's own cards have been applied
            return image
        return replace(image, pixels=_Unpacked(image.pixels, *self._arrays(image)), dtype=np.dtype(np.float32))

    def _arrays(self, image: Image) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        return self.along(image, "scale"), self.along(image, "zero"), self.along(image, "blank")


def _long_axes(image: Image) -> list[int]:
    return [i for i, axis in enumerate(image.axes) if image.shape[i] > 1 and axis not in ("y", "x")]


def part_of(values: NDArray[Any], region: Region) -> NDArray[Any]:
    """Of an array that broadcasts to an image, what broadcasts to a region."""
    return values[tuple(part if n > 1 else slice(None) for part, n in zip(region, values.shape, strict=True))]


def has_value(values: NDArray[Any], nodata: float | None) -> NDArray[np.bool_]:
    good: NDArray[np.bool_] = np.isfinite(values)
    with np.errstate(over="ignore"):
        return good if nodata is None else good & (values != np.float32(nodata))


def steps(values: Any, scale: Any, zero: Any) -> Any:
    """The nearest whole number of steps from the zero. Scales are powers of 2, so nothing else is rounded."""
    return np.rint(np.asarray(values, float) / scale) - zero / scale


@dataclass(frozen=True, eq=False)
class _Unpacked(Derived):
    scale: NDArray[Any]
    zero: NDArray[Any]
    blank: NDArray[Any]

    def _within(self, region: Region) -> list[NDArray[Any]]:
        return [part_of(values, region) for values in (self.scale, self.zero, self.blank)]

    def read(self, region: Region) -> NDArray[Any]:
        stored, (scale, zero, blank) = self.source.read(region), self._within(region)
        return np.where(blank & (stored == 0), np.nan, stored * scale + zero).astype(np.float32)


@dataclass(frozen=True, eq=False)
class _Packed(_Unpacked):
    nodata: float | None

    def read(self, region: Region) -> NDArray[Any]:
        values, (scale, zero, blank) = self.source.read(region), self._within(region)
        stored = np.clip(steps(values, scale, zero), blank, TOP)
        return np.where(has_value(values, self.nodata), stored, 0).astype(np.uint16)
