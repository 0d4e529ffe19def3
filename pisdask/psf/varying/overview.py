"""A field in brief: its extremes, a table of its widths, and a picture."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pisdask.arrays import Kernel
from pisdask.psf import geometry
from pisdask.psf.varying.field import Field
from pisdask.tolerances import SLIGHT_LIGHT

_SHOWN = (1, 5, 5, 3)  # places along each axis, by the number of axes that the PSF varies along


def _few(field: Field) -> Field:
    """A few of its nodes, evenly spread."""
    most = _SHOWN[np.count_nonzero(np.greater(field.counts, 1))]
    kept = [np.unique(np.linspace(0, n - 1, min(n, most)).round().astype(int)) for n in field.counts]
    return Field(field.kernels[np.ix_(*kept)], tuple(line[own] for line, own in zip(field.nodes, kept, strict=True)))


def extremes(field: Field) -> list[Kernel]:
    """The kernels that are the narrowest and the widest along each axis, by the extent of their core and wings."""
    stack, chosen = field.stack, set()
    for axis in range(field.ndim):
        lines = stack.sum(tuple(other + 1 for other in range(field.ndim) if other != axis))
        for measure in ((lines**2).sum(1), lines @ (np.arange(lines.shape[1]) - lines.shape[1] // 2) ** 2):
            chosen |= {int(measure.argmin()), int(measure.argmax())}
    return [np.asarray(stack[index], float) for index in sorted(chosen)]


def describe(field: Field) -> str:
    widths = np.array([geometry.fwhm(kernel) for kernel in (*extremes(field), *_few(field).stack)])
    least, most = (" x ".join(f"{width:.3g}" for width in pick(widths, 0)) for pick in (np.min, np.max))
    return f"varies from {least} to {most} px over {' x '.join(map(str, field.counts))} nodes"


def table(field: Field, axes: Sequence[str]) -> Iterator[str]:
    """The FWHM at a few places, as lines of text with a column for each place along the last axis that varies."""
    few = _few(field)
    varying = [i for i, count in enumerate(few.counts) if count > 1]
    *rows, columns = ([f"{axes[i]}={at:.0f}" for at in few.nodes[i]] for i in varying)
    widths = (" x ".join(f"{width:.2f}" for width in geometry.fwhm(kernel)) for kernel in few.stack)
    lines = [["", *columns]]
    lines += [[" ".join(labels), *itertools.islice(widths, len(columns))] for labels in itertools.product(*rows)]
    lengths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return ("   ".join(map(str.rjust, line, lengths)) for line in lines)


@dataclass(frozen=True, eq=False)
class Sheet:
    """The kernels of a few places side by side, with NaN between them. 3-D ones are seen from the side."""

    picture: Kernel
    caption: str

    @classmethod
    def of(cls, field: Field, axes: Sequence[str]) -> "Sheet":
        names = "zyx"[-field.ndim :]
        few = _few(field.transposed([axes.index(name) for name in names]))
        radii = np.max([geometry.radii_holding(kernel, SLIGHT_LIGHT) for kernel in few.stack], 0)
        views = few.stack[:, *(slice(n // 2 - r, n // 2 + r + 1) for n, r in zip(few.shape, radii, strict=True))]
        side = views.ndim == 4 and views.shape[1] > 1
        views = views.max(2) if side else views.reshape(len(views), *views.shape[-2:])
        lines = {name: line for name, line in zip(names, few.nodes, strict=True) if len(line) > 1}
        columns = len([*lines.values()][-1]) if lines else 1
        framed = np.pad(views, [(0, 0), (0, 1), (0, 1)], constant_values=np.nan)
        picture = np.block([list(row) for row in framed.reshape(-1, columns, *framed.shape[1:])])[:-1, :-1]
        places = [f"{name} = {', '.join(f'{at:.0f}' for at in line)}" for name, line in lines.items()]
        caption = "".join(f"Columns: {own}. " for own in places[-1:]) + "".join(f"Rows: {own}. " for own in places[:-1])
        return cls(picture, (caption + "Seen from the side, with z downwards." * side).strip())
