"""A PSF of which nothing is known: the profile, and its widths, that explain an image's spectrum best."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pisdask.arrays import Kernel
from pisdask.psf.blind.fitted import Fitted, stated
from pisdask.psf.blind.posterior import SPREAD, Measurement, SpectralFit
from pisdask.psf.blind.spectrum import Spectrum
from pisdask.psf.parametric import registry

_FIRST, _NARROWEST, _WIDEST = (4, 10), 1, 24  # the FWHM that a search may start from, and its bounds
_BETA = 3  # of usual seeing
_CONTENDING = 4  # the cost by which a profile may trail the best and still be tried


class Judge(Protocol):
    """Of 2-D kernels, by trial solves."""

    def cost(self, kernel: Kernel) -> float: ...

    def width(self, kernel_of: Callable[[float], Kernel], first: float) -> Measurement: ...


@dataclass(frozen=True, eq=False)
class _Profile:
    """The unknowns are the logarithms of the factors on `widths`, across and then along z, and on Moffat's β - 1."""

    name: str
    widths: Kernel

    @property
    def spreads(self) -> Kernel:
        return np.array([1.0] * (len(self.widths) - 1) + [SPREAD] * (self.name == "moffat"))

    def fwhm(self, values: Kernel) -> Kernel:
        factors = np.exp(values[[1, 0, 0] if len(self.widths) == 3 else [0, 0]])
        return np.asarray(np.clip(self.widths * factors, _NARROWEST, _WIDEST))

    def beta(self, values: Kernel) -> float:
        return 1 + (_BETA - 1) * math.exp(values[-1])

    def spec(self, values: Kernel, digits: int = 8) -> str:
        beta = f",beta={self.beta(values):.{digits}g}" * (self.name == "moffat")
        return f"{self.name}:fwhm={registry.as_widths(self.fwhm(values), digits)}{beta}"

    def kernel(self, values: Kernel) -> Kernel:
        return registry.model(self.spec(values))

    def fitted(self, spectrum: Spectrum, factors: tuple[float, ...] = (1,)) -> SpectralFit:
        starts = [math.log(own) * (np.arange(len(self.spreads)) < len(self.widths) - 1) for own in factors]
        return SpectralFit(spectrum, lambda values: spectrum.expected(self.kernel(values)), self.spreads, starts)


@dataclass(frozen=True)
class Guess:
    """`error` is its width's, as a share. `places` counts the separate things that it rests on."""

    fitted: Fitted
    error: float
    places: int


def shape_from(
    spectrum_of: Callable[[Kernel], Spectrum], dimensions: int, trials: Callable[[Kernel], Judge]
) -> Guess | None:
    """`spectrum_of` takes rough widths. A 2-D profile's width is polished by `trials`."""
    for first in _FIRST:
        rough = _Profile("gaussian", np.full(dimensions, float(first)))
        if not (spectrum := spectrum_of(rough.widths)).is_empty:
            break
    else:
        return None
    widths = rough.fwhm(rough.fitted(spectrum, (1 / 2, 1, 2, 4)).posterior(np.inf).values)
    if (spectrum := spectrum_of(widths)).is_empty:
        return None
    profiles = [_Profile(name, widths) for name in ("gaussian", "moffat", "airy")[: 5 - dimensions]]
    fits = {profile: profile.fitted(spectrum, (4 / 5, 1, 5 / 4)) for profile in profiles}
    best = {profile: fit.posterior(np.inf) for profile, fit in fits.items()}
    least = min(own.cost for own in best.values())
    costs = {profile: own.cost for profile, own in best.items() if own.cost < least + _CONTENDING}
    judge = trials(rough.kernel(np.log(widths[:1] / first))) if dimensions == 2 else None
    if judge and len(costs) > 1:
        tried = {profile: judge.cost(profile.kernel(best[profile].values)) for profile in costs}
        for own in [own for own in tried if tried[own] > min(tried.values()) + _CONTENDING]:
            # One of the right shape rises steeply too if it is a little too wide.
            values = best[own].values - (np.arange(len(own.spreads)) == 0) * min(best[own].errors[0], 1 / 10)
            tried[own] = min(tried[own], judge.cost(own.kernel(values)))
        costs = {own: cost + 2 * math.log1p(tried[own] - min(tried.values())) for own, cost in costs.items()}
    found = best[profile := min(costs, key=costs.__getitem__)]
    if judge:
        start, *rest = found.values
        found = fits[profile].posterior(np.inf, judge.width(lambda log: profile.kernel(np.array([log, *rest])), start))
    fwhm = profile.fwhm(found.values)
    notes = [stated("FWHM", fwhm[-1], fwhm[-1] * found.errors[0], unit=" px")]
    notes += [stated("along z", fwhm[0], fwhm[0] * found.errors[1], unit=" px")] if dimensions == 3 else []
    if profile.name == "moffat":
        notes.append(stated("beta", beta := profile.beta(found.values), (beta - 1) * found.errors[-1]))
    note = f"fitted to the image's spectrum: {', '.join(notes)}"
    return Guess(Fitted(profile.spec(found.values, 3), note=note), float(found.errors[0]), spectrum.places)
