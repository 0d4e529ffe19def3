"""What the tiles' fits say of a run. A fit is the residuals' variance over the noise's, so 1 is ideal."""

from collections.abc import Callable, Collection, Iterable, Iterator

import numpy as np

from pisdask.calibration.calibrated import Calibration
from pisdask.errors import warn
from pisdask.inputs.job import Job
from pisdask.settings.schema import Settings, flag
from pisdask.solvers.loop import METHODS

MOST_FIT = 1.3  # the gain is known to about a tenth
_FAR_OFF = 2.0  # a factor that no single tile reaches by chance
LEAST_FIT = 1 / _FAR_OFF  # nor a restoration by taking up noise,
_SHARP = 0.1  # unless the PSF passes more than this share of it
_SWITCHES = ("outliers", "padding", "correlation")


def typical(fits: Iterable[float | None]) -> float | None:
    known = [fit for fit in fits if fit is not None]
    return round(float(np.median(known)), 2) if known else None


def tuning_warnings(calibrations: Iterable[Calibration]) -> list[str]:
    return list(dict.fromkeys(message for calibration in calibrations for message in calibration.warnings))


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
    fits: Iterable[float | None], calibrations: Collection[Calibration], job: Job, say: Callable[[str], None]
) -> list[str]:
    """Tell of a poor fit, unless tuning has named a cause already, and return what was told.

    Only a tuned run warns. Who sets the solver by hand may want a loose fit, so there it goes to `say`.
    """
    if tuning_warnings(calibrations) or not (message := _poor_fit(fits, job)):
        return []
    (warn if any(calibration.solves for calibration in calibrations) else say)(message)
    return [message]


def _poor_fit(fits: Iterable[float | None], job: Job) -> str | None:
    least = 0 if any(np.sum(psf.kernel**2) > _SHARP for psf in job.blurs.values()) else LEAST_FIT
    known = [fit for fit in fits if fit is not None]
    if (fit := typical(known)) is None:
        return None
    if not least <= fit <= MOST_FIT:
        return f"the fit is poor: the residuals have {fit:.2g} times the noise's variance. {_advice(job, fit > 1)}"
    if poor := [fit for fit in known if fit > _FAR_OFF]:
        return (
            f"the fit is poor in {len(poor) / len(known):.0%} of the mosaic, with up to {max(poor):.2g} times the "
            f"noise's variance; --report shows where. {_advice(job, True)}"
        )
    return None


def _advice(job: Job, high: bool) -> str:
    """What the user has set comes first, as everything else was fitted to the data."""
    settings, measured = job.settings, any(psf.own for psf in job.psfs.values())
    mapped = any(getattr(settings, name) is not None for name in ("variance", "weight", "error", "exposure"))
    if high:
        causes = [
            f"the PSF is wrong (try {'a file or a model as --psf' if measured else '--psf auto'})",
            "bright sources are saturated (give --saturation)",
        ]
        causes[:0] = ["the PSF's cone is too wide (lower na=, or give ns=)"] * any(p.haze for p in job.blurs.values())
        causes += ["some parts are shallower than others (give --weight)"] * (not mapped)
    else:
        causes = [
            "the data were clipped at black, smoothed, denoised or compressed, so give the raw ones, or raise --gain"
        ]
    return f"Likely {', or '.join([*_choices(settings, high), *causes][:3])}"


def _choices(settings: Settings, high: bool) -> Iterator[str]:
    def given(*names: str) -> str:
        return ", ".join(flag(name) for name in names if any(v is not None for v in getattr(settings, name)))

    if camera := given("gain", "offset", "read_noise"):
        yield f"the camera is not as given (leave out {camera})"
    if switched := [f"{flag(name)} {value}" for name in _SWITCHES if (value := getattr(settings, name))]:
        yield f"the data have flaws that were not looked for (leave out {', '.join(switched)})"
    if solver := given("iterations", "sparsity", "smoothness"):
        yield f"the solver {'is held back' if high else 'fits the noise'} (leave out {solver})"
    elif high and METHODS[settings.method].stops_early:
        yield f"--method {settings.method} had to stop early (use --method pis)"
