"""What the panel's three buttons do. Each writes a pipeline file, so a trial, the whole and a cluster's run agree."""

import math
from pathlib import Path
from typing import Any

import tomli_w

from pisdask import regions
from pisdask.errors import InputError
from pisdask.formats.saving import check_output, check_replaceable
from pisdask.images.image import Image, Selection
from pisdask.inputs.region_option import parse_region
from pisdask.napari_plugin.child_process import run_pipeline
from pisdask.napari_plugin.choices import Choices, OccupiedError, Piece, names_a_file
from pisdask.napari_plugin.layer_files import OnDisk, copied, image_of, own_file
from pisdask.napari_plugin.loading import levels_of
from pisdask.napari_plugin.snapshot import Sight, Snapshot
from pisdask.napari_plugin.threaded import Errand
from pisdask.regions import Region
from pisdask.settings.schema import OPTIONS, validated
from pisdask.storage.places import is_remote, locate
from pisdask.storage.publishing import new_scratch

_MOST_COPIED = 2**25  # pixels for a trial; of a larger layer it copies only the surroundings of the view
_MARGIN = 128  # pixels of those surroundings
_WRITTEN = ("report", "history", "catalogue")
# A trial runs on this machine, and leaves no file.
_NOT_IN_A_TRIAL = {name for name, option in OPTIONS.items() if option.group in ("Cluster", "Run")}
_NOT_IN_A_TRIAL = (_NOT_IN_A_TRIAL | {"layers", *_WRITTEN}) - {"threads", "memory_limit"}


def trial(choices: Choices, sight: Sight, errand: Errand) -> Piece:
    """Restore the part in view."""
    options = {name: value for name, value in choices.placed().items() if name not in _NOT_IN_A_TRIAL}
    if "workers" in choices.options and "cluster" not in choices.options:
        options["workers"] = choices.options["workers"]
    image, file = _opened(choices, errand)
    box, shrunk = sight.box(image.shape, axes := image.with_plane().axes)
    if shrunk:
        errand.say("warning", "the view is too large for a trial, so only its middle is restored")
    kept = regions.whole(image.shape)
    has_maps = any(names_a_file(name, value) for name, value in options.items())  # they have the whole layer's shape
    if file is None and math.prod(image.shape) > _MOST_COPIED and not has_maps:
        depth = [n > 1 and axis != "t" for axis, n in zip(axes, regions.extent(box), strict=True)]
        kept = regions.grown(box, [_MARGIN * is_deep for is_deep in depth], image.shape)
        errand.say("note", "this trial finds its automatic settings near the view, so the whole may get other ones")
    with new_scratch(None) as scratch:
        stem, output = Path(scratch, "trial"), str(Path(scratch, "trial.zarr"))
        keys = _keys(choices, options, file or image.cropped(kept), regions.within(box, kept), stem, errand)
        keys |= {"output": output, "dashboard_address": "127.0.0.1:0"}
        run_pipeline(_write(keys, stem.with_suffix(".toml")), errand, unsaid=("dashboard", "tile map", "done"))
        return Piece(levels_of(output, axes, regions.extent(box), lazy=False), box)


def whole(choices: Choices, errand: Errand) -> Piece | None:
    """Restore the layer into its output file. There is nothing to show after a dry run, or of a vast plane."""
    options, (image, file) = choices.placed(), _opened(choices, errand)
    box, output = _box(choices, image), _output(choices)
    for name in ("report", "history"):  # the command replaces its earlier ones without being told to
        if name in options and not (choices.overwrite or options.get("dry_run")) and locate(options[name]).exists():
            raise OccupiedError(f"{options[name]} already exists")
    # Beside the output a copy has room, which the system's temporary folder may lack, and a cluster can see it.
    beside = output.parent if not is_remote(output) and output.parent.is_dir() else None
    with new_scratch(beside) as scratch:
        keys = _keys(choices, options, file or image, box, stem := Path(scratch, "whole"), errand)
        keys |= {"output": str(output), "overwrite": choices.overwrite}
        try:
            run_pipeline(_write(keys, stem.with_suffix(".toml")), errand)
        except InputError as error:
            cause, hint, _ = str(error).partition("; add --overwrite")
            raise OccupiedError(cause) if hint else error from None
    if options.get("dry_run"):
        return None
    if levels := levels_of(str(output), image.with_plane().axes, regions.extent(box)):
        return Piece(levels, box)
    errand.say("warning", f"{output} is too large to show without a pyramid, which an .ome.zarr output has")
    return None


def save(choices: Choices, pipeline: Path, errand: Errand) -> None:
    """Write the pipeline file, and beside it a copy of each layer that has no file."""
    options, (image, file) = choices.placed(), _opened(choices, errand)
    box, output, stem = _box(choices, image), _output(choices), pipeline.with_suffix("")
    copies = {"input": file is None, "psf": isinstance(choices.psf, Snapshot)}
    paths = [pipeline, *(_copy_name(stem, role) for role, needed in copies.items() if needed)]
    if not choices.overwrite and (taken := [str(path) for path in paths if path.exists()]):
        raise OccupiedError(f"{' and '.join(taken)} already exist{'s' * (len(taken) == 1)}")
    for path in paths[1:]:
        check_replaceable(path, choices.overwrite)
    keys = _keys(choices, options, file or image, box, stem, errand) | {"output": str(output)}
    errand.say("saved", f"{_write(keys, pipeline)}; carry it out with: pisdask run {pipeline.name}")


def _opened(choices: Choices, errand: Errand) -> tuple[Image, OnDisk | None]:
    """The layer with the best names for its axes, and its file if the command can use that."""
    settings = validated(choices.options)
    image = image_of(choices.layer, settings.axes, errand)
    file = own_file(image, choices.layer.path, Selection(settings.hdu, settings.series))
    if file is None and choices.layer.path:
        errand.say(
            "note",
            f"pisdask does not find this layer's pixels, axes and scale in {choices.layer.path}, so it takes a copy "
            "of the layer, without the file's other metadata",
        )
    return image.renamed(file.axes) if file else image, file


def _box(choices: Choices, image: Image) -> Region:
    return parse_region(choices.options.get("region"), image.with_plane())


def _output(choices: Choices) -> Path:
    if not choices.output:
        raise InputError("there is no output; name a file for the result, such as sharp.ome.zarr")
    check_output(output := locate(choices.output), map(locate, filter(None, [choices.layer.path])))
    return output


def _copy_name(stem: Path, role: str) -> Path:
    return stem.with_name(f"{stem.name}-{role}.zarr")


def _keys(
    choices: Choices, options: dict[str, Any], source: OnDisk | Image, box: Region, stem: Path, errand: Errand
) -> dict[str, Any]:
    """All but the output. What has no file is copied to a name that starts with `stem`."""
    psf, used = choices.psf, {"axes", "region"}
    if isinstance(source, Image):
        errand.say("progress", f"copying {choices.layer.name}")
        source, used = copied(source, _copy_name(stem, "input"), choices.overwrite), used | {"hdu", "series"}
    if isinstance(psf, Snapshot):
        kernel = image_of(psf, None, errand)
        file = own_file(kernel, psf.path, Selection())
        if file is None or file.keys(regions.whole(kernel.shape)).keys() != {"input"}:
            file = copied(kernel, _copy_name(stem, "psf"), choices.overwrite)
        psf = [file.name]
    own = {name: value for name, value in options.items() if name not in used}
    return source.keys(box) | {"psf": psf[0] if len(psf) == 1 else psf} | own


def _write(keys: dict[str, Any], pipeline: Path) -> Path:
    """Files in its folder get relative names, so that the folder can move to a cluster."""

    def relative(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(relative, value))
        inside = isinstance(value, str) and Path(value).is_relative_to(folder)
        return f"./{Path(value).relative_to(folder).as_posix()}" if inside else value

    folder = pipeline.parent.resolve()
    first = {name: keys[name] for name in ("input", "output", "psf")}
    pipeline.write_text(tomli_w.dumps({name: relative(value) for name, value in (first | keys).items()}), "utf-8")
    return pipeline
