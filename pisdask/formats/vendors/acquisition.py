"""What the makers' formats have in common: several images in a file, any order of axes, and aborted acquisitions."""

from collections.abc import Callable, Sequence
from pathlib import Path

from pisdask import regions
from pisdask.errors import InputError, reason, warn
from pisdask.formats.reader_parts.selection import pick
from pisdask.images import extents
from pisdask.images.image import Image, Selection
from pisdask.images.metadata import Channel, Metadata
from pisdask.regions import describe_shape

POSITION = "position"
RGB = tuple(Channel(color=color) for color in ("FF0000", "00FF00", "0000FF"))


def chosen(path: Path, choice: Selection, found: Sequence[tuple[str | None, Sequence[int]]], likely: int = 0) -> int:
    """The number of one of the images, each given by its name and shape. The first `likely` are the data, or all."""
    if not found:
        raise InputError(f"{path} holds no image; give a file that was saved after the acquisition")
    sizes = (describe_shape([n for n in shape if n > 1]) for _, shape in found)
    names = {i: (str(i), name or "", size) for i, ((name, _), size) in enumerate(zip(found, sizes, strict=True))}
    return pick(path, "--series", choice.series, names, range(likely or len(found)))


def recorded(image: Image, steps: int, path: Path) -> Image:
    """An acquisition that was stopped still declares all that was planned. `steps` of its slowest axis are whole."""
    axis = next((i for i, n in enumerate(image.shape) if n > 1), 0)
    if steps >= image.shape[axis]:
        return image
    if not steps or image.axes[axis] in ("c", "y", "x"):
        raise InputError(f"{path} lacks the pixels of this image, as if its acquisition was stopped; choose another")
    warn(f"{path} holds {steps} of the {image.shape[axis]} planned steps along {image.axes[axis]}; those are read")
    return image.cropped(tuple(slice(0, steps) if i == axis else p for i, p in enumerate(regions.whole(image.shape))))


def standard(image: Image, describe: Callable[[], Metadata], path: Path) -> Image:
    """In the order t, c, z, y, x, and without the axes of length 1."""
    extents.check_shape(image.shape, path)
    try:
        meta = describe()
    except Exception as error:  # each release of a maker's software has its own ways, and the pixels are still good
        warn(f"the optics and pixel sizes of {path} cannot be read ({reason(error)}); give them in --psf")
        meta = Metadata()
    kept = [axis for axis in image.axes if image.length(axis) > 1 or axis in ("y", "x")]
    if "sample" in kept and "c" not in kept:
        image = image.arranged(tuple(kept))
        kept[kept.index("sample")] = "c"
        image, meta = image.renamed(tuple(kept)), meta.replace(channels=RGB)
    ranks = {"t": 0, "c": 1, "z": 3, "y": 4, "x": 5}
    image = image.arranged(tuple(sorted(kept, key=lambda axis: ranks.get(axis, 2))))
    spacing, origin = ({a: value for a, value in own.items() if a in kept} for own in (meta.spacing, meta.origin))
    falling = tuple(axis for axis in meta.falling if axis in spacing)
    return image.described(meta.replace(spacing=spacing, origin=origin, falling=falling))
