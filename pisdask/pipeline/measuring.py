"""Measuring an array: its restoration with errors, residuals and sources."""

from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from pisdask.arrays import Flags
from pisdask.errors import InputError, gathered
from pisdask.formats.objects.carrier import Carrier, Restoration
from pisdask.images.beam import rebeamed
from pisdask.inputs.job import Job
from pisdask.inputs.maps.given import result_unit
from pisdask.inputs.maps.own import map_choices
from pisdask.model.result import COVERAGE, ERROR, IMAGE, RESIDUAL
from pisdask.monitor.notebook import progress_in_notebook
from pisdask.pipeline.catalogue.columns import Columns
from pisdask.pipeline.catalogue.merging import merged
from pisdask.pipeline.from_array import InMemory, array_job, held_with, restored_now
from pisdask.pipeline.outputs.summary import resolved_settings
from pisdask.settings.schema import MAP_NAMES, Settings


@dataclass(frozen=True, eq=False)
class Measurement:
    """What `measure` returns.

    `image` is the restoration, and `error` its standard error, in the same units. `residual` is the data minus the
    blurred result, in standard deviations of the noise. A layer that `layers` left out is None. Each is float32 and of
    the input's kind: an array, or an object with its unit, mask and coordinates.
    `sources` is an astropy `Table` with the columns of `--catalogue`. `settings` has every `auto` resolved.
    `warnings` says what is doubtful about the result, and `psf_fitted` is as in a `Summary`.
    From `combine`, `coverage` counts the images in each pixel, and `images` is as in a `Summary`.
    """

    image: Any
    error: Any
    residual: Any
    sources: Any
    settings: dict[str, Any]
    warnings: list[str]
    psf_fitted: dict[str, Any]
    coverage: Any = None
    images: list[dict[str, Any]] = field(default_factory=list)


def measure(image: Any, psf: Any = None, **options: Any) -> Measurement:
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
    with gathered() as told, progress_in_notebook() as listener:
        held, settings = held_with(image, {"layers": (ERROR, RESIDUAL)} | options, "measure")
        if settings.catalogue is not None:
            raise InputError(
                "catalogue applies to files; use restore_file, or write the result's table with sources.write"
            )
        job = array_job(held, psf, settings, listing=True)
        made = restored_now(job, listener)
        found = measured(job, made, held, restoration(job, made, job.settings), told)
    # The image brings its own maps to another call too.
    brought = [name for name in MAP_NAMES if getattr(settings, name) is None]
    repeating = {name: value for name, value in found.settings.items() if name not in brought}
    return replace(found, settings=repeating | map_choices(settings))


def restoration(job: Job, made: InMemory, first: Settings) -> Restoration:
    """`first` are the settings of the image whose unit it has."""

    @cache
    def masked() -> Flags:
        missing = ~np.isfinite(made.planes[IMAGE])
        if job.origins:
            return np.asarray(missing | (job.origins.coadd.read(job.region)["mask"] != 0))
        if "mask" in job.mosaic.decoder.names:
            missing |= job.mosaic.read_layer("mask", job.region) != 0
        return missing

    image = job.mosaic.image.cropped(job.region)
    meta = image.meta.replace(
        fits_header=rebeamed(image.meta, job.beam).header, unit=result_unit(image.meta.unit, first)
    )
    return Restoration(made.planes, replace(image, meta=meta), job.region, job.origins is not None, masked)


def given_back(held: Carrier | None, result: Restoration) -> dict[str, Any]:
    return held.given_back(result) if held else dict(result.planes)


def measured(job: Job, made: InMemory, held: Carrier | None, result: Restoration, told: list[str]) -> Measurement:
    planes = given_back(held, result)
    return Measurement(
        planes[IMAGE],
        planes.get(ERROR),
        planes.get(RESIDUAL),
        _sources(job, made, held, result),
        resolved_settings(job, made.calibrations, made.plan.tile, made.plan.halo),
        list(dict.fromkeys(told + made.warnings)),
        job.fitted.options(),
        planes.get(COVERAGE),
        job.origins.rows if job.origins else [],
    )


def _sources(job: Job, made: InMemory, held: Carrier | None, result: Restoration) -> Any:
    from astropy.table import Table  # astropy takes half a second to import

    from pisdask.images.value_units import unit_named

    rows = np.concatenate(list(merged(made.plan, job.layout.spatial, made.rows.__getitem__)))
    columns = Columns(job, result.image, held.coordinates(result) if held else {})(rows)
    units = {own.name: unit_named(own.unit) for own in columns if own.unit}
    return Table({own.name: own.values for own in columns}, units=units)
