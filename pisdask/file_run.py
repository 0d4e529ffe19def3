"""A file run with the report that it may ask for: the one place that joins `pipeline` and `report`."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from pisdask.cluster import starting
from pisdask.inputs.quantities import without_units
from pisdask.monitor.events import Listener
from pisdask.monitor.notebook import progress_in_notebook
from pisdask.pipeline.from_file import ALONE, Membership, execute, raise_failures
from pisdask.pipeline.from_several import execute_several
from pisdask.pipeline.outputs.summary import Summary
from pisdask.pipeline.plates.from_plate import execute_plate, whole_plate
from pisdask.report.gathering import report_on_combination, report_on_run
from pisdask.report.page import check_report
from pisdask.settings.combining import parted
from pisdask.settings.schema import Settings, validated
from pisdask.storage.places import Location, locate


def restore_file(input: Location, output: Location, psf: Any, **options: Any) -> Summary:
    """Restore one file into another on a Dask cluster, as `pisdask restore` does, without printing.

    Args:
        input: A Zarr or OME-Zarr store, a FITS, TIFF, .npy or microscope's file, or a folder of TIFF planes.
        output: Its ending picks the format. An unfinished output of the same call is continued. An OME-Zarr plate
            gives a plate, if this ends in .zarr and `series` picks no field.
        psf: As for `restore`.
        **options: The options of `pisdask restore`, with `_` for `-`.

    Returns:
        The `Summary` of the run.

    Raises:
        InputError: An argument cannot be used. Nothing was written.
        RunError: The run failed; its finished tiles are kept.
    """
    with progress_in_notebook() as listener:
        summary = run_file(input, output, psf, validated(without_units(options)), listener)
    raise_failures(summary)
    return summary


def run_file(source: Location, target: Location, psf: Any, settings: Settings, listener: Listener) -> Summary:
    if plate := whole_plate(source, target, settings):
        if settings.report:
            check_report(locate(settings.report))
        return execute_plate(plate, source, target, psf, settings, listener, run_image)
    return run_image(source, target, psf, settings, listener)


def run_image(
    source: Location,
    target: Location,
    psf: Any,
    settings: Settings,
    listener: Listener,
    connect: starting.Connect = starting.connected,
    member: Membership = ALONE,
) -> Summary:
    afterwards = None
    if settings.report:
        check_report(page := locate(settings.report))
        afterwards = partial(report_on_run, page, source)
    return execute(source, target, psf, settings, listener, connect, afterwards, member)


def combine_files(inputs: Any, output: Location, psfs: Any, offsets: Any = None, **options: Any) -> Summary:
    """Combine files into one on a Dask cluster, as `pisdask combine` does, without printing.

    Args:
        inputs: Files, a pattern, or one file with several stage positions.
        output: As for `restore_file`.
        psfs, offsets, **options: As for `combine`.

    Returns:
        The `Summary` of the run.

    Raises:
        InputError: An argument cannot be used. Nothing was written.
        RunError: The run failed; its finished tiles are kept.
    """
    with progress_in_notebook() as listener:
        summary = run_several(inputs, output, psfs, without_units(options | {"offsets": offsets}), listener)
    raise_failures(summary)
    return summary


def run_several(inputs: Any, target: Location, psfs: Any, options: Mapping[str, Any], listener: Listener) -> Summary:
    afterwards = None
    if page := parted(options)[0].report:
        check_report(locate(page))
        afterwards = partial(report_on_combination, locate(page))
    return execute_several(inputs, target, psfs, options, listener, afterwards)
