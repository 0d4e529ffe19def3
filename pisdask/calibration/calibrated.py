"""All that is known of a channel once it is calibrated and tuned, and the views that follow from that."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pisdask.calibration import haze
from pisdask.calibration.flaws.screening import Flaws
from pisdask.calibration.patch import Patch, Photometry
from pisdask.calibration.sky import Sky
from pisdask.calibration.time_course import Moment, TimeCourse
from pisdask.model.grid import Grid
from pisdask.model.view import Background, View
from pisdask.psf.prepare import Psf
from pisdask.regions import Region, Shape
from pisdask.solvers.method import Weights


@dataclass(frozen=True)
class Calibration:
    """All that a tile needs to know of its channel. `solves` is what tuning cost, in solves of its sample.

    A run's record stores it, so the names of its fields, and of theirs, are part of that format.
    """

    photometry: Photometry
    sky: Sky
    weights: Weights
    iterations: int
    solves: float = 0.0
    warnings: tuple[str, ...] = ()
    flaws: Flaws = Flaws()
    notes: tuple[tuple[str, str], ...] = ()
    course: TimeCourse | None = None  # of a time series whose light changes
    unchanged: bool = False  # whether the channel is not restored at all
    cautions: tuple[str, ...] = ()  # warnings that would not explain a poor fit

    def at(self, region: Region) -> "Calibration":
        """For the frame in which `region` of the whole image lies."""
        return self.during(self.course.at(region[self.course.axis].start)) if self.course else self

    @property
    def widest(self) -> "Calibration":
        """With the values that need the widest halo of any frame."""
        if not self.course:
            return self
        moments = self.course.moments
        names = ("smoothness", "points", "point_size", "diffuse")
        most = {name: max(getattr(moment.weights, name) for moment in moments) for name in names}
        smoothest = replace(moments[0].weights, **most)
        return self.during(Moment(0, min(m.level for m in moments), smoothest, max(m.iterations for m in moments)))

    def during(self, moment: Moment) -> "Calibration":
        sky = self.sky.scaled_to(moment.level, self.photometry.camera.zero)
        return replace(self, sky=sky, weights=moment.weights, iterations=moment.iterations, course=None)

    @property
    def sky_photons(self) -> float:
        """The typical background. With none at all, or an image of it, nothing suggests that the data are faint."""
        return self.photometry.photons(float(np.median(self.sky.mesh))) or 1.0

    def view(self, patch: Patch, psf: Psf, shape: Shape, read: Callable[[Region], Patch], known: Region) -> View:
        """Of a screened patch of a plane of `shape`. `read` gives any part of `known`, whose stray light reaches it."""
        view = self._under_sky(patch, psf, shape)
        if not psf.haze:
            return view
        flaws = replace(self.flaws, outliers=False)  # a bin shows them more cheaply

        def viewed(part: Region) -> View:
            return self._under_sky(flaws.screen(read(part), self.photometry, psf.sharpest).patch, psf, shape)

        return haze.with_haze(view, psf.haze, known, viewed, self.flaws.outliers)

    def tile_view(self, patch: Patch, psf: Psf, shape: Shape, read: Callable[[Region], Patch], tile: Region) -> View:
        """The same for a `tile` with its halo, from as much of the plane as it takes to join its neighbours."""
        return self.view(patch, psf, shape, read, haze.surroundings(psf, tile, patch.region, shape))

    def _under_sky(self, patch: Patch, psf: Psf, shape: Shape) -> View:
        levels = self.sky.on(patch.region, shape) if patch.background is None else patch.background
        background = Background.of_sky(self.photometry.sky(patch, levels), self.sky_photons)
        response = haze.response_to(psf, patch.region)
        return View(Grid.of(patch.region), *self.photometry.counts(patch), background, self.flaws.noise, response)
