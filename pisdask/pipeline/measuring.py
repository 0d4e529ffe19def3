"""Measuring an array: its restoration with errors, residuals and sources."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pisdask.errors import InputError, gathered
from pisdask.inputs.job import Job
from pisdask.model.result import COVERAGE, ERROR, IMAGE, RESIDUAL
from pisdask.pipeline.catalogue.columns import Columns
from pisdask.pipeline.catalogue.merging import merged
from pisdask.pipeline.from_array import InMemory, array_job, restored_now
from pisdask.pipeline.outputs.summary import resolved_settings
from pisdask.settings.schema import validated


@dataclass(frozen=True, eq=False)
class Measurement:
    """What `measure` returns.

    `image` is as from `restore`, and `error` its standard error, in the same units. `residual` is the data minus the
    blurred result, in standard deviations of the noise. A layer that `layers` left out is None.
    `sources` is an astropy `Table` with the columns of `--catalogue`. `settings` has every `auto` resolved.
    `warnings` says what is doubtful about the result, and `psf_fitted` is as in a `Summary`.
    From `combine`, `coverage` counts the images in each pixel, and `images` is as in a `Summary`.
    """

    image: NDArray[np.float32]
    error: NDArray[np.float32] | None
    residual: NDArray[np.float32] | None
    sources: Any
    settings: dict[str, Any]
    warnings: list[str]
    psf_fitted: dict[str, Any]
    coverage: NDArray[np.float32] | None = None
    images: list[dict[str, Any]] = field(default_factory=list)


def measure(image: Any, psf: Any, **options: Any) -> Measurement:
    """Restore `image`, and give the numbers that go with it.

    Args:
        image: As for `restore`. A Dask array is computed at once, so the results must fit into memory.
        psf: As for `restore`.
        **options: As for `restore`. `keep_noise=True` gives unbiased fluxes, and an error that needs no further
            solves. `layers` names the layers to make, by default both.

    Returns:
        A `Measurement`.

    Raises:
        InputError: An argument cannot be used; the message says why.
    """
    settings = validated({"layers": (ERROR, RESIDUAL)} | options)
    if settings.catalogue is not None:
        raise InputError("catalogue applies to files; use restore_file, or write the result's table with sources.write")
    with gathered() as told:
        job = array_job(image, psf, settings, "measure", listing=True)
        made = restored_now(job)
    return measured(job, made, told)


def measured(job: Job, made: InMemory, told: list[str]) -> Measurement:
    from astropy.table import Table  # astropy takes half a second to import

    columns = Columns(job)(np.concatenate(list(merged(made.plan, job.layout.spatial, made.rows.__getitem__))))
    sources = Table(
        {own.name: own.values for own in columns}, units={own.name: own.unit for own in columns if own.unit}
    )
    found = resolved_settings(job, made.calibrations, made.plan.tile, made.plan.halo)
    planes = made.planes
    return Measurement(
        planes[IMAGE],
        planes.get(ERROR),
        planes.get(RESIDUAL),
        sources,
        found,
        list(dict.fromkeys(told + made.warnings)),
        job.fitted.options(),
        planes.get(COVERAGE),
        job.origins.rows if job.origins else [],
    )
