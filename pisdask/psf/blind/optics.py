"""A microscope model's own parameters: the effective NA, the spherical aberration, the pinhole and the sheet."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pisdask.arrays import Kernel
from pisdask.psf import geometry
from pisdask.psf.blind.fitted import Fitted, stated
from pisdask.psf.blind.lopsidedness import aberration_from
from pisdask.psf.blind.posterior import SPREAD, Posterior
from pisdask.psf.blind.spectrum import Spectrum
from pisdask.psf.parametric.profiles import FWHM_PER_SIGMA
from pisdask.psf.parametric.registry import FROM_METADATA, Bound
from pisdask.psf.stars.likeness import SCATTER, trust
from pisdask.psf.stars.refining import Agreement

Search = Callable[[float, Kernel], Posterior]  # for the unknowns under a spherical aberration, from a start
_STEEPEST = 0.98  # the most NA over the immersion's index
_SIZES = {"pinhole": " Airy units", "thickness": " µm"}
_AS_GOOD = 1  # a rise of the cost that chance reaches


class Optics:
    """The unknowns are the logarithms of the factors on the focus's length, and then on the model's `sizes`."""

    def __init__(self, model: Bound) -> None:
        self._model, self._used = model, model.evaluated().used
        self.sizes = [key for key in _SIZES if key in self._used]
        self.spreads = np.full(1 + len(self.sizes), SPREAD)

    def _numbers(self, values: Kernel) -> dict[str, float]:
        """A pinhole keeps its size in the sample as the Airy unit changes."""
        used, (longer, *larger) = self._used, np.exp(values)
        index, given = used["ni"], used["na"]
        sag = min((index - math.sqrt(index**2 - given**2)) / longer, index)
        aperture = min(math.sqrt(index**2 - (index - sag) ** 2), max(_STEEPEST * index, given))
        numbers = {"na": aperture} | {key: used[key] * own for key, own in zip(self.sizes, larger, strict=True)}
        return numbers | ({"pinhole": numbers["pinhole"] * aperture / given} if "pinhole" in numbers else {})

    def kernel(self, spherical: float, values: Kernel) -> Kernel:
        """With so many µm more aberration. If it changes with depth, it is that of the stack's middle."""
        used = self._used
        numbers = self._numbers(values) | {"spherical": used["spherical"] + spherical}
        if "last_depth" in used:
            middle = (used["depth"] + used["last_depth"]) / 2
            numbers |= {"depth": middle, "last_depth": middle + (used["last_depth"] - middle) / 1000}
        return self._model.with_values({key: f"{round(own, 8):.10g}" for key, own in numbers.items()}).kernel()

    def fitted(
        self, search: Search, spectrum: Spectrum, points: Callable[[Kernel], Agreement | None] = lambda kernel: None
    ) -> Fitted:
        """An aberration is kept as far as the `search` bears it out, since a scene may lean along z by itself."""
        used, spherical = self._used, 0.0
        found = search(0, 0 * self.spreads)
        light = (used.get("wavelength") or used["excitation"]) / 1000
        leaning, doubt = aberration_from(spectrum, lambda own: self.kernel(own, found.values), light)
        for tried in filter(None, (round(leaning, 3), round(leaning / 2, 3))):
            if (again := search(tried, found.values)).cost < found.cost + _AS_GOOD:
                found, spherical = again, tried
                break
        origin = "the image"
        if agreed := points(self.kernel(spherical, found.values)):
            found, origin = self._with_points(found, spherical, agreed), f"the image and {agreed.count} point sources"
        return self._stated(found, spherical, math.hypot(doubt, (leaning - spherical) / 2), origin)

    def _with_points(self, found: Posterior, spherical: float, points: Agreement) -> Posterior:
        """Their widths as a further measurement. A bead may add as much to them as a pixel does."""
        probes = found.values + np.vstack([0 * self.spreads, np.diag(self.spreads) / 3])
        widths, *wider = np.array([geometry.fwhm(self.kernel(spherical, own)) for own in probes])
        known = np.isfinite(points.errors)
        slopes = (np.log(wider / widths).T * 3 / self.spreads)[known]
        doubts = (points.errors**2 + SCATTER**2 + (FWHM_PER_SIGMA / widths) ** 4 / 24**2)[known]
        logs, prior = points.logs[known], np.diag(found.errors**2)
        spread = slopes @ prior @ slopes.T + np.diag(doubts)
        gain = prior @ slopes.T @ np.linalg.inv(spread) * trust(logs / np.sqrt(np.diag(spread)))
        return replace(found, values=found.values + gain @ logs, errors=np.sqrt(np.diag(prior - gain @ slopes @ prior)))

    def _stated(self, found: Posterior, spherical: float, doubt: float, origin: str) -> Fitted:
        used, numbers = self._used, self._numbers(found.values)
        errors = {key: numbers[key] * error for key, error in zip(numbers, found.errors, strict=True)}
        low, high = (self._numbers(found.values + sign * found.errors)["na"] for sign in (1, -1))
        errors["na"] = max(high - numbers["na"], numbers["na"] - low)
        notes = [stated(key, numbers[key], errors[key], used[key], _SIZES.get(key, "")) for key in numbers]
        given, spherical = 1000 * used["spherical"], 1000 * (used["spherical"] + spherical)
        notes.append(stated("spherical", spherical, 1000 * doubt, given, " nm"))
        texts = {key: f"{used[key]:.4g}" for key in FROM_METADATA if key in used and not self._model.states(key)}
        texts |= {key: f"{own:.4g}" for key, own in numbers.items()} | {"spherical": f"{spherical:.4g}nm"}
        return Fitted(self._model.with_values(texts).spec, note=f"refined on {origin}: {', '.join(notes)}")
