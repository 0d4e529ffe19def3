"""Each channel's PSF once the image has had its say: as given, refined, measured from stars, or fitted."""

import math
import shlex
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pisdask.calibration.diagnosis import Checks
from pisdask.calibration.patch import Patch
from pisdask.calibration.survey import Reader
from pisdask.errors import InputError, warn
from pisdask.images.layout import Layout
from pisdask.inputs import digests
from pisdask.inputs.mosaic import Mosaic
from pisdask.measurement.psf_fit.refine import refined
from pisdask.measurement.psf_fit.sample import PsfSample
from pisdask.measurement.psf_fit.trials import Trials
from pisdask.monitor.events import Note
from pisdask.psf.blind.fitted import Fitted
from pisdask.psf.blind.shapes import shape_from
from pisdask.psf.parametric import registry
from pisdask.psf.prepare import Psf
from pisdask.psf.readers.per_channel import ChannelPsfs
from pisdask.psf.readers.unchanged import Unchanged, passing
from pisdask.psf.stars.cutouts import ADVICE
from pisdask.psf.stars.measuring import shows_points, wide_sample
from pisdask.regions import Region, Shape
from pisdask.settings.schema import NONE, Settings, flag
from pisdask.settings.values import AUTO

Planes = tuple[Reader, int, Shape]  # a channel's reader, the number of its planes, and their shape
_CROWDED = 32  # places that stand out. Among so many, a sample that shows no points speaks for the whole image.
_ROUGH = 4  # A width with an error of one part in so many is mostly a guess.
_STARS = Fitted(own=True)
_NOTHING_SEEN = (
    "no star or bead stands out in the image beside others like it, and it has too little other detail to tell its "
    f"PSF from the things that it shows; {ADVICE}, or use `pisdask psf extract` on a bead"
)


def checks_of(settings: Settings) -> Checks:
    names = ("padding", "saturation", "outliers", "correlation", "stripes")
    return Checks(**{name: getattr(settings, name) is None for name in names})  # type: ignore[arg-type]


def read_plane(read: Callable[[Region], Patch], layout: Layout, channel: int, plane: int, part: Region) -> Patch:
    return read(layout.locate(channel, plane, part))


@dataclass(frozen=True, eq=False)
class FittedPsfs:
    """Of the `channels` of a mosaic. `known` has earlier fits, which hold if they are of the same PSF."""

    given: ChannelPsfs
    mosaic: Mosaic
    channels: Sequence[int]
    settings: Settings
    known: Mapping[int, Fitted]

    def _psf(self, channel: int, fitted: Fitted | None = None) -> Psf:
        return self.given.prepared(self.mosaic, self.channels, channel, fitted)

    @cached_property
    def wanted(self) -> list[int]:
        """The channels whose PSF is to be fitted."""
        found, asked = [], self.settings.psf_refine
        for channel, source in self.given.sources(self.mosaic, self.channels).items():
            if isinstance(source, Unchanged):
                continue
            if source.reads_image or asked:
                found.append(channel)
            elif asked is None and not any(self.settings.psf_stretch) and (model := source.model(self.mosaic, channel)):
                found += [channel] * model.is_nominal
        return found

    @cached_property
    def fits(self) -> dict[int, Fitted]:
        return self.fitted_to(self._planes)

    @cached_property
    def psfs(self) -> dict[int, Psf]:
        return {channel: self._psf(channel, self.fits.get(channel)) for channel in self.channels}

    def _planes(self, channel: int) -> Planes:
        layout = self.mosaic.layout
        return partial(read_plane, self.mosaic.patch, layout, channel), layout.planes, layout.plane_shape

    def fitted_to(self, planes: Callable[[int], Planes]) -> dict[int, Fitted]:
        found = {}
        for channel in self.wanted:
            source = self.given.sources(self.mosaic, self.channels)[channel]
            mark = AUTO if source.reads_image else digests.of_psf(self._psf(channel))
            if not ((fitted := self.known.get(channel)) and fitted.of == mark):
                fit = self._from_nothing if source.reads_image else self._refined
                fitted = replace(fit(channel, planes(channel), source.model(self.mosaic, channel)), of=mark)
            found[channel] = fitted
        sources = self.given.sources(self.mosaic, self.channels).items()
        if found and all(found[n].unchanged if n in found else isinstance(own, Unchanged) for n, own in sources):
            raise InputError(_NOTHING_SEEN)
        return found

    def _refined(self, channel: int, planes: Planes, model: registry.Bound | None, psf: Psf | None = None) -> Fitted:
        parts = (psf := psf or self._psf(channel)).in_parts(planes[2])
        sample = PsfSample.surveyed(*planes, parts, checks_of(self.settings))
        before = self.given.stretches(self.mosaic, self.channels)[channel]
        fitted = refined(sample, psf, parts, None if before else model, partial(wide_sample, self.mosaic, channel))
        if before and fitted.stretch:
            return replace(fitted, stretch=tuple(np.multiply(before, fitted.stretch).round(3).tolist()))
        return fitted

    def _from_nothing(self, channel: int, planes: Planes, model: registry.Bound | None) -> Fitted:
        """Stars or beads say most, then the optics, and then the spectrum alone."""
        rough = Psf(registry.model(f"gaussian:fwhm={'x'.join('2' * len(planes[2]))}"))
        sample = PsfSample.surveyed(*planes, rough, checks_of(self.settings))
        shape = shape_from(sample.spectrum, len(planes[2]), partial(Trials, sample)) if sample.patches else None
        is_part = planes[1] * math.prod(planes[2]) > 2 * sum(own.values.size for own in sample.patches)
        crowded = is_part and shape and shape.places >= _CROWDED
        if not crowded or shows_points([own.values for own in sample.patches], sample.origins):
            with suppress(InputError):  # of an image without stars
                if self._psf(channel).own:
                    return _STARS
        if model:
            fitted = self._refined(channel, planes, model, self._psf(channel, Fitted(model.spec)))
            return replace(fitted, spec=fitted.spec or model.spec, note=f"from the file's optics, {fitted.note}")
        if not shape:
            return Fitted(note=passing(self.mosaic, channel, _NOTHING_SEEN), unchanged=True)
        if shape.error * _ROUGH > 1:
            warn(f"the image fixes its PSF's width only to {shape.error:.0%}; {ADVICE} if you know better")
        return shape.fitted

    def remarks(self) -> list[Note]:
        listed = ((name, own if isinstance(own, list) else [own]) for name, own in self.options().items())
        text = shlex.join(word for name, values in listed for value in values for word in (flag(name), value))
        unasked = self.settings.psf_refine is None and any(own.of != AUTO for own in self.fits.values())
        return [Note("fitted", text + "  (--no-psf-refine keeps the nominal optics)" * unasked)] if text else []

    def options(self) -> dict[str, Any]:
        """Those that give the same PSFs without a fit. Empty if nothing was fitted that can be written so."""
        found: dict[str, Any] = {}
        fits, space = [self.fits.get(channel, Fitted()) for channel in self.channels], self.mosaic.space
        if any(own.spec for own in fits):
            sources = self.given.sources(self.mosaic, self.channels).values()
            found["psf"] = [
                NONE if own.unchanged else own.spec or self.given.name_of(source)
                for own, source in zip(fits, sources, strict=True)
            ]
        if any(own.stretch for own in fits):
            factors = (dict(zip(space, own.stretch, strict=False)) for own in fits)
            found["psf_stretch"] = [
                registry.as_widths(own.get(axis, 1) for axis in "zyx"[-len(space) :]) for own in factors
            ]
        return {name: values[0] if len(set(values)) == 1 else values for name, values in found.items()}
