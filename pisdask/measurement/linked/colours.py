"""One band's scene, as the luminance's times a colour: a smooth map for the extended emission, and one for each source.

Colours are fitted from wide to narrow scales. At each they change only as far as the band's own data ask for it.
"""

from dataclasses import dataclass, replace

import numpy as np

from pisdask.arrays import Floats, Kernel
from pisdask.measurement.templates import Templates
from pisdask.model.grid import PaddedGrid
from pisdask.model.scene import PSF_DOUBT
from pisdask.model.view import View
from pisdask.operators.blur.separable import filtered
from pisdask.operators.gaussians import Gaussians
from pisdask.solvers.pis.sources.residuals import Residuals, widths_of

REACH = 10  # FWHM, over which the typical colour is found
# Each later step's scale in tenths of a FWHM, and the percentage by which colours usually change over it.
_STEPS = ((20, 15), (10, 10), (10, 5), (5, 5), (5, 5))
_OWN = 15  # the same percentage, between a source and the emission around it
_SURE = 3  # standard deviations, from which a change is made however unusual it is


@dataclass(frozen=True, eq=False)
class Parts:
    """Of a scene, in the light that a response passes. The `emission` lies on the padded `grid`."""

    grid: PaddedGrid
    emission: Floats
    sources: Gaussians
    point_size: float


class Seen:
    """Parts of a scene through a view's response."""

    def __init__(self, view: View, parts: Parts) -> None:
        self.view, self.grid, self.blur = view, parts.grid, view.response.operators(parts.grid)(())
        self.widths = widths_of(view.response.kernel, parts.point_size)
        self._drawing = Residuals(view, parts.point_size, self.widths, 2) if len(parts.sources) else None

    def extended(self, emission: Floats) -> Floats:
        return self.blur.forward(emission, self.grid.zeros())[self.grid.window]

    def compact(self, sources: Gaussians) -> Floats:
        return self._drawing.light(sources) if self._drawing else self.view.grid.zeros()

    def back(self, image: Floats) -> Floats:
        return self.blur.adjoint(self.grid.padded(image), self.grid.zeros())


def coloured(seen: Seen, parts: Parts, usual: float) -> Parts:
    """`usual` is the band's share of the luminance where nothing is known."""
    view, grid, sources = seen.view, parts.grid, parts.sources
    corner = [part.start for part in grid.window]
    at = tuple((np.rint(sources.places).astype(np.intp) + corner).clip(0, np.subtract(grid.shape, 1)).T)
    colour, own = np.full(grid.shape, usual, np.float32), np.zeros(len(sources))
    templates = Templates(sources, view) if len(sources) else None
    rates = view.counts / np.maximum(view.weight, np.float32(1e-30)) - view.background.total
    whole = seen.extended(np.abs(parts.emission)) + seen.compact(sources)
    scene = grid.zeros()
    np.add.at(scene, at, sources.fluxes)
    scene += parts.emission

    def now() -> Parts:
        fluxes = sources.fluxes * np.maximum(colour[at] + own, 0)
        return replace(parts, emission=colour * parts.emission, sources=replace(sources, fluxes=fluxes))

    def left() -> tuple[Floats, Floats]:
        """The residuals and their precision. A PSF's own error counts as noise."""
        light = seen.extended((made := now()).emission) + seen.compact(made.sources)
        mean = np.maximum(view.background.total + light, 1) + view.weight * (np.float32(PSF_DOUBT) * light) ** 2
        return rates - light, view.weight / mean

    def asked(residuals: Floats, precision: Floats, scale: float) -> tuple[Floats, Floats]:
        """The log-likelihood's slope and curvature, for a change of colour over so many FWHM."""
        pull = _summed(scene * seen.back(precision * residuals), seen.widths * scale)
        stiffness = _summed(np.abs(scene) * seen.back(precision * whole), seen.widths * scale)
        return pull, np.maximum(stiffness, np.float32((10 * usual) ** -2))  # or a gap's rounding errors would count

    # For the typical colour, a bright source counts no more than a clear one.
    residuals, precision = left()
    precision /= 1 + precision * (np.float32(usual / _SURE) * whole) ** 2 * np.float32(seen.widths.prod())
    pull, stiffness = asked(residuals, precision, REACH)
    colour = np.maximum(colour + pull / (stiffness + np.float32(usual**-2)), 0)
    for scale, change in _STEPS:
        pull, stiffness = asked(*left(), scale / 10)
        variance = (np.float32(change / 100) * (colour + np.float32(usual / 10))) ** 2
        variance += np.maximum((pull / stiffness) ** 2 - _SURE**2 / stiffness, 0)
        colour = np.maximum(colour + pull / (stiffness + 1 / variance), 0)
        if templates:
            residuals, precision = map(templates.of, left())
            own, fluxes = np.maximum(own, -colour[at]), sources.fluxes
            fisher = templates.fisher(precision) * fluxes**2
            free = own + templates.matrix @ (precision * residuals) * fluxes / fisher
            variances = (_OWN / 100 * (colour[at] + usual / 10)) ** 2 + np.maximum(free**2 - _SURE**2 / fisher, 0)
            own += templates.step(precision, residuals, 1 / (variances * fluxes**2), own * fluxes) / fluxes
    # What no colour explains, such as an error in the band's own sky, goes back as a level.
    made, (total, weight) = now(), (_summed(view.weight * own, seen.widths * REACH) for own in (left()[0], 1))
    return replace(made, emission=made.emission + grid.extended(total / np.maximum(weight, np.float32(1e-20))))


def _summed(image: Floats, widths: Kernel) -> Floats:
    """Under a tent of about this FWHM, whose peak is 1."""
    return filtered(image, [1 - np.abs(np.arange(-int(n), int(n) + 1)) / (n + 1) for n in widths])
