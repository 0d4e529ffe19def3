"""From a finished output to its report: finding the run's inputs again, and gathering the evidence."""

import shlex
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pisdask import regions
from pisdask.errors import InputError, PisdaskWarning
from pisdask.formats import saving
from pisdask.formats.file_names import file_of, joined, split_brackets
from pisdask.formats.opening import open_image
from pisdask.formats.zarr.pyramid import ome_layout
from pisdask.images.image import Image, Selection
from pisdask.inputs.job import Job, assemble, maps_of
from pisdask.inputs.maps.own import as_it_was
from pisdask.inputs.several.combination import Combination
from pisdask.measurement.psf_fit.check import TOLD
from pisdask.pipeline.outputs.older_releases import chose_no_maps, comparable
from pisdask.pipeline.outputs.poor_fit import Setup, advice
from pisdask.pipeline.outputs.record import Record, differences, fingerprint, sources
from pisdask.pipeline.outputs.summary import tuned_values
from pisdask.pipeline.plates.store import plates_at
from pisdask.psf import geometry
from pisdask.psf.prepare import Psf
from pisdask.psf.stars.refining import POINTS
from pisdask.psf.stars.stretches import stretches
from pisdask.psf.varying.overview import Sheet
from pisdask.regions import extent
from pisdask.report.crops import Viewer
from pisdask.report.evidence import ChannelEvidence, Evidence, StarMap
from pisdask.report.fields import fields_of
from pisdask.report.page import check_report, write_report
from pisdask.settings.combining import PER_INPUT, parted
from pisdask.settings.schema import CAMERA_NAMES, MAP_NAMES, OPTIONS, Settings, flag, validated
from pisdask.storage.places import Location
from pisdask.storage.plate_paths import field_name, plate_of
from pisdask.tuning.channel import in_turn

_MOST_CHANNELS = 4
_STACKS = (("dim_0", "y", "x"), ("z", "y", "x"))
_FEWEST, _MOST_STARS = 8, 100  # on a map


def report_on_output(output: Path, target: Path, moved: dict[str, Any]) -> None:
    """`moved` says where the input, the PSF or a map is now, if not where the run found it."""
    check_report(target)
    if plates := plates_at(output):
        example = output / plates[0].record.fields[0]
        raise InputError(
            f"{output} is a plate, and a report is on one image; give one of its fields, such as {example}"
        )
    record = _finished(output)[1]
    if record.alignment:
        _report_on_combined(output, target, record, moved)
        return
    given = record.settings | _followed(record.sources, moved.get("input")) | moved
    _check_files(given, output)
    source, psf = given.pop("input"), given.pop("psf")
    settings = as_it_was(validated(given), record.fingerprint["pixels"], None)
    try:
        image = open_image(source, Selection(settings.hdu, settings.series, settings.axes))
    except InputError as error:
        raise InputError(f"the report needs the run's input, and {error}, or say where it is with --input") from None
    with warnings.catch_warnings(action="ignore", category=PisdaskWarning), tempfile.TemporaryDirectory() as folder:
        job = _job_of(record, output, image, psf, settings, Path(folder))
        _write(target, job, output, {"input": source, "psf": psf} | given, image.shape)


def _check_files(given: dict[str, Any], output: Path) -> None:
    for name in ("input", "psf", *MAP_NAMES, "background", *CAMERA_NAMES):
        value = given.get(name, "array" if name == "input" else None)
        if any(isinstance(item, str) and item == "array" for item in (value if isinstance(value, list) else [value])):
            raise InputError(f"{output} does not say where its {name} is; give that file with {flag(name)}")


def _report_on_combined(output: Path, target: Path, record: Record, moved: dict[str, Any]) -> None:
    given = _in_new_folder(record.settings | record.sources, moved.get("input"))
    followed = all(file_of(name).exists() for name in given["input"])
    _check_files(given := given | moved | ({"input": given["input"]} if followed else {}), output)
    options = {name: value for name, value in given.items() if name not in ("input", "psf")}
    with warnings.catch_warnings(action="ignore", category=PisdaskWarning), tempfile.TemporaryDirectory() as folder:
        try:
            combination = Combination(given["input"], given["psf"], parted(options))
        except InputError as error:
            raise InputError(f"the report needs the run's inputs, and {error}, or give a pattern as --input") from None
        combination.stage(Path(folder))
        if changed := differences(
            *({"pixels": own["pixels"]} for own in (record.fingerprint, combination.identity.fingerprint))
        ):
            raise InputError(f"{' and '.join(changed)} changed since {output} was made; give the files of that run")
        arrange = ome_layout if saving.is_pyramid(output, combination.grid.image) else None
        job = combination.job(in_turn, record.alignment, arrange=arrange)
        report_on_combination(target, replace(job, known_fits=record.psf_fits), output)


def _in_new_folder(given: dict[str, Any], source: str | None) -> dict[str, Any]:
    """The files that are gone from the first input's folder have moved to that of `source`, and keep their order."""
    old = file_of(given["input"][0]).parent

    def follow(name: Any) -> Any:
        if isinstance(name, list):
            return list(map(follow, name))
        if not (source and isinstance(name, str) and name.startswith(f"{old}/")) or file_of(name).exists():
            return name
        return f"{file_of(source).parent}{name.removeprefix(str(old))}"

    return {option: follow(name) for option, name in given.items()}


def report_on_combination(target: Path, job: Job, output: Path) -> None:
    assert job.origins
    with warnings.catch_warnings(action="ignore", category=PisdaskWarning):
        _write(
            target, job, output, _finished(output)[1].settings | job.origins.identity.sources, job.mosaic.image.shape
        )


def _job_of(record: Record, output: Path, image: Image, psf: Any, settings: Settings, folder: Path) -> Job:
    """The run's job once more, staged in `folder`."""
    job_of = partial(assemble, psf=psf, arrange=ome_layout if saving.is_pyramid(output, image) else None)
    older = chose_no_maps(record)
    if older and len(record.settings["tile"]) == 3 and image.with_plane().axes in _STACKS:
        image, settings = image.labelled("zyx"), settings.model_copy(update={"axes": "zyx"})  # it knew no bands
    if not record.psf_fits and not settings.psf_refine:  # earlier releases took a microscope as it was given
        settings = settings.model_copy(update={"psf_refine": False})
    job = replace(job_of(image, settings=settings), known_fits=record.psf_fits).staged(folder)
    old, found = record.fingerprint, fingerprint(job)
    if older and old["psf"] != found["psf"]:  # nor did it read a PSF's oversampling from the header
        unsampled = job_of(image, settings=settings.model_copy(update={"psf_oversampling": (1.0,)}))
        unsampled = replace(unsampled, mosaic=job.mosaic)
        if (again := fingerprint(unsampled))["psf"] == old["psf"]:
            job, found = unsampled, again
    if old["psf"] != found["psf"]:  # another release may have measured it otherwise
        old, found = comparable(record, output, job, found)
    if changed := differences(*({name: of[name] for name in ("pixels", "psf")} for of in (old, found))):
        raise InputError(f"{' and '.join(changed)} changed since {output} was made; give the files of that run")
    return job


def _followed(files: dict[str, Any], source: str | None) -> dict[str, Any]:
    """The run's files, of which those that lay within the input's file have moved with it to `source`."""
    if source is None or "input" not in files or (old := file_of(files["input"])).exists():
        return files

    def follow(name: Any) -> Any:
        if isinstance(name, list):
            return list(map(follow, name))
        file, part = split_brackets(name)
        return joined(file_of(source), part) if file == str(old) else name

    return {option: follow(name) for option, name in files.items()}


def report_on_run(target: Path, source: Location, job: Job, output: Path) -> None:
    """For the run that has just made `output`, whose job is still at hand."""
    named = sources(job, source)
    pairs = zip(named["psf"], job.psf_sources.given, strict=True)
    named["psf"] = [name if isinstance(psf, str) else psf for name, psf in pairs]
    with warnings.catch_warnings(action="ignore", category=PisdaskWarning):
        given = _finished(output)[1].settings | maps_of(job.settings) | named
        _write(target, job, output, given, job.mosaic.image.shape)


def _finished(output: Path) -> tuple[Image, Record]:
    result = open_image(output)
    if not result.record:
        raise InputError(f"{output} holds no record of a restoration; give the output of `pisdask restore`")
    if layer := (record := Record.model_validate(result.record)).layer:
        raise InputError(f"{output} holds the {layer} of a restoration; give the image beside it")
    return result, record


def _write(target: Path, job: Job, output: Path, given: dict[str, Any], shape: regions.Shape) -> None:
    """`given` holds the input and all options that repeat the run."""
    result, record = _finished(output)
    inputs = given["input"] if job.origins else [str(given["input"])]
    source, options = (
        inputs[0] if len(inputs) == 1 else f"{len(inputs)} images",
        {name: value for name, value in given.items() if name != "input"},
    )
    for tuned in record.calibrations.values():
        for name in tuned_values(tuned) if tuned.course else ():
            if set(record.fingerprint.get(name, ())) == {None}:  # one frame's value would not repeat the run
                options.pop(name, None)
    if plate_of(output):  # by itself, a field is restored into a plain image
        output = Path(f"{field_name(output)}.ome.zarr")
    command = shlex.join(["pisdask", "combine" if job.origins else "restore", *inputs, str(output), *_flags(options)])
    channels = list(_channels(job, _aligned(result, job), record))
    size = regions.describe_shape(shape)
    advise = partial(
        advice, replace(Setup.of(job), given=record.fingerprint), record.calibrations.values(), record.causes
    )
    spreads = any(geometry.is_cone(psf.kernel) for psf in job.psfs.values()) or any(p.haze for p in job.blurs.values())
    run = source, output.name, size, command, record.stored()
    write_report(Evidence(*run, channels, len(job.requests), advise, spreads, fields_of(job)), target)


def _aligned(result: Image, job: Job) -> Image:
    """The output on the job's axes, which its format may have reordered, added to or renamed."""
    axes, shape = job.mosaic.image.axes, regions.extent(job.region)
    wanted = tuple(axis for axis, n in zip(axes, shape, strict=True) if n > 1)
    result = result.arranged(tuple(axis for axis in result.axes if result.length(axis) > 1))
    spare = (axis for axis in wanted if axis not in result.axes)
    return result.renamed(tuple(axis if axis in wanted else next(spare) for axis in result.axes)).arranged(axes)


def _channels(job: Job, result: Image, record: Record) -> Iterator[ChannelEvidence]:
    names = job.mosaic.image.meta.channels
    for number, tuned in [own for own in record.calibrations.items() if not own[1].unchanged][:_MOST_CHANNELS]:
        viewer, psf = Viewer(job, result, number, record.calibrations), job.psfs[number]
        (before, after), sampled, brightest = viewer.overview()
        tile = tuple(record.settings["tile"])
        cut = any(side < regions.extent(job.region)[axis] for side, axis in zip(tile, job.layout.spatial, strict=True))
        crops = [
            viewer.crop("The brightest place", brightest, with_error=True),
            viewer.crop("Where tiles meet" if cut else "The middle", viewer.corner(tile), with_error=False),
        ]
        name = names[number].name if number < len(names) else None
        name = name or (f"Channel {number}" if job.layout.channels > 1 else "Before and after")
        field = Sheet.of(psf.field, job.mosaic.space) if psf.field else None, star_map(psf, viewer, job.mosaic.space)
        used = {option: value for option, value in tuned_values(tuned).items() if option in record.settings}
        yield ChannelEvidence(
            name,
            psf.kernel,
            geometry.fwhm(psf.kernel),
            str(psf),
            used,
            tuned.warnings + tuned.cautions + tuple(text for topic, text in tuned.notes if topic == TOLD),
            before,
            after,
            sampled,
            crops,
            *field,
        )


def _flags(options: dict[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if name in ("offsets", "affines") and isinstance(value, list):
            yield from (f"{flag(name)}={','.join(f'{at:.10g}' for at in row)}" for row in value)
            continue
        values = [
            item if isinstance(item, str | int | float) else "ARRAY"
            for item in (value if isinstance(value, list) else [value])
        ]
        if isinstance(value, bool):
            yield flag(name if value else f"no_{name}")
        elif name in ("psf", *PER_INPUT) or (name in OPTIONS and OPTIONS[name].repeatable):
            yield from (word for item in values for word in (flag(name), str(item)))
        else:
            yield from (flag(name), ",".join(map(str, values)))


def star_map(psf: Psf, viewer: Viewer, space: Sequence[str]) -> StarMap | None:
    """A stack is seen from the side, since its PSF changes most with depth."""
    found = stretches(psf, *viewer.samples(), _MOST_STARS)
    alike = [source for source in found if source.fits]
    if len(alike) < max(_FEWEST, POINTS * len(found)):
        return None
    down = "z" if "z" in space else "y"
    axes = [space.index(axis) for axis in ("x", down)]
    places = (
        100 * (np.array([source.place for source in alike]) - [part.start for part in viewer.box]) / extent(viewer.box)
    )
    excess = [np.expm1(source.logs.mean()) for source in alike]
    return StarMap([(x, y, own) for (x, y), own in zip(places[:, axes], excess, strict=True)], down)
