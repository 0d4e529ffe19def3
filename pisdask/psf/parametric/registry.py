"""The table of PSF models."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from pisdask.arrays import Kernel
from pisdask.errors import InputError, warn
from pisdask.psf.parametric import light_sheet, microscope, profiles, scanning
from pisdask.psf.parametric.microscope import objective_of, voxel_of
from pisdask.psf.parametric.spec import Arguments, Instrument
from pisdask.psf.varying.field import Field
from pisdask.units import Size

_OPTICS = ("na", "wavelength", "ni", "ns", "depth", "last_depth", "spherical", "pixel")
_PINHOLE = (*_OPTICS, "excitation", "pinhole")
_SHEET = ("na", "wavelength", "ni", "thickness", "tilt", "azimuth", "spherical", "pixel")
FROM_METADATA = ("na", "ni", "wavelength", "excitation", "pinhole")


@dataclass(frozen=True)
class Model:
    """`dimensions` must not need any channel's optics, since it decides what a channel is."""

    kernel: Callable[[Arguments], Kernel | Field]
    keys: tuple[str, ...]
    dimensions: Callable[[Arguments], int]


MODELS = {
    "delta": Model(profiles.delta, (), lambda arguments: profiles.delta(arguments).ndim),
    "gaussian": Model(profiles.gaussian, ("sigma", "fwhm", "angle", "pixel"), profiles.dimensions),
    "moffat": Model(profiles.moffat, ("fwhm", "beta", "angle", "pixel"), profiles.dimensions),
    "airy": Model(profiles.airy, ("radius", "fwhm", "na", "wavelength", "pixel"), lambda _: 2),
    "widefield": Model(microscope.widefield, _OPTICS, microscope.dimensions),
    "confocal": Model(scanning.confocal, _PINHOLE, microscope.dimensions),
    "spinning-disk": Model(scanning.spinning_disk, (*_PINHOLE, "spacing"), microscope.dimensions),
    "two-photon": Model(scanning.two_photon, (*_OPTICS, "excitation"), microscope.dimensions),
    "light-sheet": Model(light_sheet.light_sheet, _SHEET, microscope.dimensions),
}
_SPELLINGS = {name.replace("-", ""): name for name in MODELS} | {"spinningdisc": "spinning-disk"}


@dataclass(frozen=True)
class Evaluated:
    """Unit-sum, odd-sized, centred kernels with axes (y, x) or (z, y, x), and the optics that the spec left open.

    `used` has every single number that the model took.
    """

    field: Field
    filled: dict[str, float]
    used: dict[str, float]


@dataclass(frozen=True)
class Bound:
    """A spec for one instrument. `order` takes its axes to the image's."""

    spec: str
    instrument: Instrument
    order: tuple[int, ...]

    @property
    def is_microscope(self) -> bool:
        """Whether it is a microscope's whole PSF. One plane of that says too little of the optics to fit them."""
        return describes_optics(self.spec) and not self.instrument.thin

    @property
    def is_nominal(self) -> bool:
        """Whether it is a microscope as designed. A spec that states its aberration describes a real one."""
        return self.is_microscope and not self.states("spherical")

    def states(self, key: str) -> bool:
        return key in _parsed(self.spec, self.instrument)

    def with_values(self, values: Mapping[str, str]) -> "Bound":
        arguments = _parsed(self.spec, self.instrument)
        items = (f"{key}={text}" for key, text in {**arguments.texts, **values}.items())
        return replace(self, spec=f"{arguments.name}:{','.join(items)}")

    def limited(self, planes: int, radius: int) -> "Bound":
        """With a cone that reaches no further than a stack of so many planes and pixels needs."""
        known = self.instrument
        depth = {"last_depth": f"{used:.8g}"} if (used := self._last_depth()) is not None else {}
        smaller = replace(known, planes=known.planes and min(known.planes, planes), side=min(known.side or 1, radius))
        return replace(self.with_values(depth), instrument=smaller)

    def _last_depth(self) -> float | None:
        arguments = _parsed(self.spec, self.instrument)
        return microscope.last_depth(arguments) if self.is_microscope and self.states("ns") else None

    def evaluated(self) -> Evaluated:
        return evaluated(self.spec, self.instrument, doubts=False)

    def kernel(self) -> Kernel:
        return np.asarray(self.evaluated().field.stack[0].transpose(self.order))

    def stretched(self, factors: Kernel) -> str | None:
        """The spec of a profile that is wider by these factors along the image's axes, if there is one."""
        arguments, factors = _parsed(self.spec, self.instrument), factors[np.argsort(self.order)]
        turned = "angle" in arguments and factors[-1] != factors[-2]
        if arguments.name == "delta" or turned or describes_optics(self.spec):
            return None
        if keys := [key for key in ("sigma", "fwhm", "radius") if key in arguments]:
            return self.with_values({keys[0]: as_widths(arguments.pixels(keys[0]) * factors)}).spec
        return f"airy:radius={as_widths(profiles.airy_radii(arguments) * factors)}"


def describes_optics(spec: str) -> bool:
    return MODELS[_name(spec) or spec].dimensions is microscope.dimensions


def _name(spec: str) -> str | None:
    return _SPELLINGS.get(re.sub("[-_]", "", spec.partition(":")[0].strip().lower()))


def is_model(spec: str) -> bool:
    return _name(spec) is not None


def _parsed(spec: str, instrument: Instrument) -> Arguments:
    name = _name(spec) or spec
    return Arguments(name, spec.partition(":")[2], MODELS[name].keys, instrument)


def as_widths(widths: Iterable[float], digits: int = 4) -> str:
    texts = [f"{width:.{digits}g}" for width in widths]
    return texts[0] if texts == texts[:1] * 2 else "x".join(texts)


def pixel_sizes(spec: str) -> dict[str, Size]:
    return _parsed(spec, Instrument()).pixel_sizes()


def checked_dimensions(spec: str, instrument: Instrument) -> int:
    """Whether `spec` is 2-D or 3-D, without evaluating it. This is where a doubtful spec is warned of."""
    arguments = _parsed(spec, instrument)
    arguments.warn_of_decimal_commas()
    return MODELS[arguments.name].dimensions(arguments)


def evaluated(spec: str, instrument: Instrument, doubts: bool = True) -> Evaluated:
    """It warns of `doubts` that the model suits the instrument."""
    arguments = _parsed(spec, instrument)
    try:
        with np.errstate(all="ignore"):
            found = MODELS[arguments.name].kernel(arguments)
    except (ArithmeticError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        found = np.full(1, np.nan)
    field = found if isinstance(found, Field) else Field.of(found)
    if instrument.thin and field.ndim == 3 and describes_optics(spec):
        field = field.section("zyx".index(instrument.thin))
    if not all(np.isfinite(kernel).all() and kernel.sum() > 0 for kernel in field.stack):
        raise InputError(f"the PSF {spec} has no finite value; check its numbers and their units")
    if doubts and describes_optics(spec):
        _warn_if_unsuited(arguments)
    filled = {key: arguments.used[key] for key in FROM_METADATA if key in arguments.used and key not in arguments}
    stack = np.array([kernel / kernel.sum() for kernel in field.stack])
    return Evaluated(field.with_stack(stack), filled, arguments.used)


def model(spec: str, instrument: Instrument | None = None) -> Kernel:
    """The kernel, which for a model that follows the depth is that of the first plane."""
    return np.asarray(evaluated(spec, instrument or Instrument()).field.stack[0])


def _warn_if_unsuited(arguments: Arguments) -> None:
    """After the model was evaluated, so that its wavelengths are known."""
    known, name = arguments.instrument, arguments.name
    mode = "two-photon" if (known.excitation_nm or 0) > 1.2 * (known.emission_nm or float("inf")) else known.mode
    if mode == "transmitted":
        warn(
            f"the file says that a channel shows transmitted light, which the {name} PSF does not describe; give "
            "that channel --psf none to have it pass through unchanged"
        )
    elif mode and mode != name:
        warn(f"the file says that it is from a {mode} microscope, and --psf is {name}; --psf {mode} may suit it better")
    if not known.immersion_index and "ni" not in arguments:
        warn(
            f"the file names no immersion, so ni={arguments.used['ni']:g} is assumed; add ni= to --psf if that is wrong"
        )
    if (known.planes or 1) > 1:
        light = "excitation" if name == "two-photon" and "excitation" in arguments.used else "wavelength"
        lens, step = objective_of(arguments), voxel_of(arguments)[0]
        if step > (focus := lens.first_zero(arguments.used[light] / 1000)):
            warn(
                f"the planes are {step:.3g} µm apart, and at NA {lens.aperture:g} the focus ends {focus:.2g} µm from "
                f"its middle, so the stack cannot be sharpened along z; take steps of {focus / 2:.2g} µm or less for "
                "that, or restore it plane by plane with --psf airy"
            )
