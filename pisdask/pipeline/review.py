"""From a finished output to its report: finding the run's inputs again, and gathering the evidence."""

import shlex
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pisdask import regions
from pisdask.errors import InputError, PisdaskWarning
from pisdask.formats import saving, zarr_write
from pisdask.formats.image import Choice, Image
from pisdask.formats.opening import open_image
from pisdask.monitor.evidence import Channel, Evidence
from pisdask.monitor.report import check_report, write_report
from pisdask.pipeline.crops import Viewer
from pisdask.pipeline.job import Job, assemble
from pisdask.pipeline.record import Record, differences, fingerprint
from pisdask.pipeline.settings import OPTIONS, flag, validated
from pisdask.pipeline.summary import tuned_values

_MOST_CHANNELS = 4


def report_on(output: Path, target: Path, sources: dict[str, Any]) -> None:
    """`sources` says where the input, the PSF or a map is now, if not where the run found it."""
    check_report(target)
    result = open_image(output)
    if not result.record:
        raise InputError(f"{output} holds no record of a restoration; give the output of `pisdask restore`")
    record = Record.model_validate(result.record)
    given = record.settings | record.sources | sources
    for name in ("input", "psf", "mask", "exposure", "background"):
        value = given.get(name, "array" if name == "input" else None)
        if any(isinstance(item, str) and item == "array" for item in (value if isinstance(value, list) else [value])):
            raise InputError(f"{output} does not say where its {name} is; give that file with {flag(name)}")
    source, psf = given.pop("input"), given.pop("psf")
    settings = validated(given)
    try:
        image = open_image(source, Choice(settings.hdu, settings.series, settings.axes))
    except InputError as error:
        raise InputError(f"the report needs the run's input, and {error}, or say where it is with --input") from None
    with warnings.catch_warnings(action="ignore", category=PisdaskWarning), tempfile.TemporaryDirectory() as folder:
        job = assemble(image, psf, settings, zarr_write.ome_layout if saving.is_pyramid(output, image) else None)
        job = job.staged(Path(folder))
        found = fingerprint(job)
        if changed := differences(
            *({name: of[name] for name in ("pixels", "psf")} for of in (record.fingerprint, found))
        ):
            raise InputError(f"{' and '.join(changed)} changed since {output} was made; give the files of that run")
        words = ["pisdask", "restore", str(source), str(output), *_flags({"psf": psf} | given)]
        channels = list(_channels(job, _aligned(result, job), record))
    shape = regions.describe_shape(image.shape)
    evidence = Evidence(
        str(source), output.name, shape, shlex.join(words), record.stored(), channels, len(job.requests)
    )
    write_report(evidence, target)


def _aligned(result: Image, job: Job) -> Image:
    """The output on the job's axes, which its format may have reordered, added to or renamed."""
    axes, shape = job.mosaic.image.axes, regions.extent(job.region)
    wanted = tuple(axis for axis, n in zip(axes, shape, strict=True) if n > 1)
    result = result.arranged(tuple(axis for axis in result.axes if result.length(axis) > 1))
    spare = (axis for axis in wanted if axis not in result.axes)
    return result.renamed(tuple(axis if axis in wanted else next(spare) for axis in result.axes)).arranged(axes)


def _channels(job: Job, result: Image, record: Record) -> Iterator[Channel]:
    names = job.mosaic.image.meta.channels
    for number, tuned in list(record.calibrations.items())[:_MOST_CHANNELS]:
        viewer, psf = Viewer(job, result, number, tuned), job.psfs[number]
        (before, after), sampled, brightest = viewer.overview()
        tile = tuple(record.settings["tile"])
        cut = any(side < regions.extent(job.region)[axis] for side, axis in zip(tile, job.layout.spatial, strict=True))
        crops = [
            viewer.crop("The brightest place", brightest),
            viewer.crop("Where tiles meet" if cut else "The middle", viewer.corner(tile)),
        ]
        name = names[number].name if number < len(names) else None
        name = name or (f"Channel {number}" if job.layout.channels > 1 else "Before and after")
        yield Channel(name, psf.kernel, str(psf), tuned_values(tuned), tuned.warnings, before, after, sampled, crops)


def _flags(options: dict[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        values = [
            item if isinstance(item, str | int | float) else "ARRAY"
            for item in (value if isinstance(value, list) else [value])
        ]
        if value is True:
            yield flag(name)
        elif name == "psf" or OPTIONS[name].repeatable:
            yield from (word for item in values for word in (flag(name), str(item)))
        else:
            yield from (flag(name), ",".join(map(str, values)))
