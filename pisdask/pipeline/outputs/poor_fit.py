"""What the tiles' fits say of a run. A fit is the residuals' variance over the noise's, so 1 is ideal."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pisdask.calibration.calibrated import Calibration
from pisdask.errors import warn
from pisdask.inputs.job import Job
from pisdask.measurement.causes import BLUR, BORDER, NOISE, RESPONSE, ROUNDING, SATURATION, Causes
from pisdask.measurement.goodness import FAR_OFF, MOST_FIT
from pisdask.measurement.psf_fit.check import TOLD
from pisdask.settings.frames import Held
from pisdask.settings.schema import CAMERA_NUMBERS, flag
from pisdask.solvers.loop import METHODS

LEAST_FIT = 1 / FAR_OFF  # which no restoration reaches by taking up noise,
_SHARP = 0.1  # unless the PSF passes more than this share of it
_SWITCHES = ("outliers", "stripes", "padding", "correlation")
_SOLVER = ("iterations", "sparsity", "smoothness")
BY_HAND = {*_SWITCHES, *CAMERA_NUMBERS, *_SOLVER}
_FILTERED = 1 / 4  # the correlation of neighbours along every axis


@dataclass(frozen=True)
class Setup:
    """What the verdict needs to know of a job. `given` has the user's values of the options `BY_HAND`."""

    method: str
    given: Mapping[str, Any]
    plane: Mapping[str, int]  # the lengths of the last two blurred axes, by name
    is_sharp: bool
    has_noise_map: bool
    has_own_psfs: bool
    is_fitted: bool

    @classmethod
    def of(cls, job: Job) -> "Setup":
        return cls(
            job.settings.method,
            {name: _as_given(getattr(job.settings, name)) for name in BY_HAND},
            {job.mosaic.image.axes[axis]: job.layout.shape[axis] for axis in job.layout.spatial[-2:]},
            any(np.sum(psf.kernel**2) > _SHARP for psf in job.blurs.values() if not psf.unchanged),
            bool(job.mosaic.decoder.noise_map),
            all(psf.own or psf.unchanged for psf in job.psfs.values()),
            bool(job.fitted.fits),
        )


def _as_given(value: Any) -> Any:
    """Without the arrays of a camera's maps, since tasks carry it."""
    return tuple("array" if isinstance(own, Held) else own for own in value) if isinstance(value, tuple) else value


def typical(fits: Iterable[float | None]) -> float | None:
    known = [fit for fit in fits if fit is not None]
    return round(float(np.median(known)), 2) if known else None


def tuning_warnings(calibrations: Iterable[Calibration]) -> list[str]:
    return list(dict.fromkeys(message for own in calibrations for message in (*own.warnings, *own.cautions)))


def lost_sources(count: int) -> list[str]:
    """Warn of sources whose light is not in the result, and return what was told."""
    if not count:
        return []
    message = (
        f"{count} source{'s have their centres' if count > 1 else ' has its centre'} on NaN or infinite pixels. Those "
        "stay NaN, so the light that was gathered there is missing; flag them in --mask to have them filled in"
    )
    warn(message)
    return [message]


def judge(
    fits: Iterable[float | None],
    causes: Causes,
    calibrations: Collection[Calibration],
    setup: Setup,
    say: Callable[[str, str], None],
) -> list[str]:
    """Tell of a poor fit, unless tuning has named a cause already, and return what was told.

    Only a tuned run warns. Who sets the solver by hand may want a loose fit, so there it goes to `say`.
    """
    if told := [text for own in calibrations for topic, text in own.notes if topic == TOLD]:
        return list(dict.fromkeys(told))
    if any(own.warnings for own in calibrations) or not (poor := _poor_fit(fits, causes, setup)):
        return []
    if is_rounded(causes) and poor[1]:
        say("fit", f"the residuals exceed the noise {_measured(setup, calibrations, ROUNDING, causes[ROUNDING][1:])}")
        return []
    message = f"{poor[0]}. {advice(setup, calibrations, causes, poor[1])}"
    (warn if any(own.solves for own in calibrations) else partial(say, "warning"))(message)
    return [message]


def is_rounded(causes: Causes) -> bool:
    """Whether coarse values explain the residuals, which is no fault of the result."""
    return set(causes) == {ROUNDING}


def _poor_fit(fits: Iterable[float | None], causes: Causes, setup: Setup) -> tuple[str, bool] | None:
    """With whether the residuals are too high."""
    least = 0 if setup.is_sharp else LEAST_FIT
    known = [fit for fit in fits if fit is not None]
    if (fit := typical(known)) is None:
        return None
    if not least <= fit <= MOST_FIT:
        return f"the fit is poor: the residuals have {fit:.2g} times the noise's variance", fit > 1
    if poor := [fit for fit in known if fit > FAR_OFF]:
        return (
            f"the fit is poor in {len(poor) / len(known):.0%} of the mosaic, with up to {max(poor):.2g} times the "
            "noise's variance; --report shows where"
        ), True
    if worst := max(causes.get(NOISE, [0])[1:], default=0):
        return f"the fit is poor in places, with up to {worst:.2g} times the noise's variance", True
    return None


def advice(setup: Setup, tuned: Collection[Calibration], causes: Causes, high: bool) -> str:
    """What the user has set comes first, as all else was fitted to the data."""
    kind = max(causes, key=lambda name: causes[name][0]) if high and causes else None
    found = list(_choices(setup.method, setup.given, high, kind))
    if not high:
        found.append("the data were clipped at black, smoothed, denoised or compressed (give the raw ones)")
    elif kind and not (found and kind in (NOISE, RESPONSE)):
        found.append(_measured(setup, tuned, kind, causes[kind][1:]))
    return f"Likely {', or '.join(found)}" if found else "Add --overwrite to have the cause looked for"


def _measured(setup: Setup, tuned: Collection[Calibration], kind: str, values: Sequence[float]) -> str:
    if kind == BORDER:
        ends = zip(setup.plane.items(), values[::2], values[1::2], strict=False)
        ranges = [f"{name}={first:.0f}:{length - last:.0f}" for (name, length), first, last in ends]
        return f"the border is unlike the rest (cut it off with `pisdask convert --region {','.join(ranges)}`)"
    if kind == SATURATION:
        return f"the brightest pixels are saturated (give --saturation {max(values, default=0):.3g})"
    if kind == ROUNDING:
        return f"only because the values are rounded, to steps of {max(values, default=0):.2g} photons"
    if kind == RESPONSE:
        return "bright parts are rougher than photons make them (give a flat field as --flat, or raw data)"
    if kind == NOISE:
        if setup.has_noise_map:
            return "the noise is not as its map says (give another map, or --error none)"
        return "the depth is uneven, so that some parts are noisier than others (give --weight, --variance or --error)"
    if any(own.flaws.correlation and min(own.flaws.correlation.neighbours) > _FILTERED for own in tuned):
        return "the data were already filtered, which changed their blur (restore the raw data)"
    if setup.has_own_psfs:
        return "the PSF is not that of every source, as if it varied or had wider wings than were measured"
    widths = "fitted" if setup.is_fitted else "about right"
    has_points = all(own.weights.points and own.weights.point_share > 1 / 2 for own in tuned if not own.unchanged)
    remedy = "try --psf auto" if has_points else "measure it on beads with `pisdask psf extract`"
    return f"the PSF's shape is wrong, though its widths are {widths} ({remedy})"


def _choices(method: str, given: Mapping[str, Any], high: bool, kind: str | None) -> Iterator[str]:
    def named(names: Sequence[str]) -> str:
        return ", ".join(flag(name) for name in names if any(value is not None for value in given.get(name) or ()))

    if (camera := named(CAMERA_NUMBERS)) and kind in (NOISE, RESPONSE, None):
        yield f"the camera is not as given (leave out {camera})"
    if switched := [f"{flag(name)} {value}" for name in _SWITCHES if (value := given.get(name))]:
        yield f"the data have flaws that were not looked for (leave out {', '.join(switched)})"
    if (solver := named(_SOLVER)) and kind in (BLUR, None):
        yield f"the solver {'is held back' if high else 'fits the noise'} (leave out {solver})"
    elif high and kind in (BLUR, None) and METHODS[method].stops_early:
        yield f"--method {method} had to stop early (use --method pis)"
