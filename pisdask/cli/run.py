"""`pisdask run`."""

from contextlib import closing
from pathlib import Path
from typing import Any

import click

from pisdask.cli.combine import combined
from pisdask.cli.console import display, say, show_json
from pisdask.cli.options import FILE, GroupedCommand, given, json_option, psf_option, setting_options
from pisdask.cli.restore import announce, restored
from pisdask.cluster import fork_server
from pisdask.errors import InputError, RunError
from pisdask.settings.combining import COMBINING
from pisdask.settings.schema import CLUSTER_NAMES, OPTIONS, flag, validated

_EXAMPLES = """\b
Examples:
  pisdask run pipelines/astronomy.toml
  pisdask run plate.toml --workers 16 --iterations 30
"""
_NOT_SIMULATED = ("output", "truth", "overwrite", "quiet", "verbose")


@click.command(cls=GroupedCommand, epilog=_EXAMPLES)
@click.argument("pipeline", metavar="PIPELINE.toml", type=FILE)
@click.option("--input", multiple=True, metavar="FILE|PATTERN", type=FILE, help="Replaces the pipeline's inputs.")
@click.option("--output", metavar="FILE", type=FILE, help="Replaces the pipeline's output.")
@click.option("--tune-once", is_flag=True, help="Use the same tuned settings for all inputs, to compare them.")
@psf_option(required=False)
@setting_options(*OPTIONS, *COMBINING)
@json_option
def run(pipeline: str, as_json: bool, **options: Any) -> None:
    """Restore one or many inputs with the settings of a file.

    Its keys are the options of `restore`, or with `combine = true` those of `combine`, and flags override them.
    Repeat the command to finish what is left.
    """
    from pisdask.pipeline.pipeline_file import check_files, overridden, read_pipeline

    path = Path(pipeline).expanduser().absolute()
    keys = overridden(read_pipeline(path), given(options))
    simulated, tune_once = keys.pop("simulate", None), keys.pop("tune_once", False)
    if keys.pop("combine", False):
        if simulated is not None or tune_once:
            raise InputError(f"{path} combines its inputs into one, so leave out tune_once and [simulate]")
        check_files(keys)
        combined(keys.pop("input"), keys.pop("output"), keys.pop("psf"), keys, as_json)
        return
    if own := sorted(keys.keys() & COMBINING.keys()):
        raise InputError(f"{path} gives {own[0]}, which is for combining its inputs; add the line combine = true")
    fork_server.prepare(validated({name: keys[name] for name in (*CLUSTER_NAMES, "dry_run") if name in keys}))
    from pisdask.file_run import run_image
    from pisdask.pipeline import batch

    if source := batch.plate_named(keys):
        _, output, psf = (keys.pop(name) for name in ("input", "output", "psf"))
        restored(source, output, psf, validated(keys), as_json)
        return
    items = batch.expand(keys)
    if simulated is not None and not options["input"]:
        _simulate(path, simulated, items[0].source, items[0].settings.dry_run)
    results = []
    with display() as listener, closing(batch.run_batch(items, listener, run_image, tune_once)) as ended:
        for result in ended:
            results.append(result)
            if result.error and len(items) > 1:
                say("failed", f"{result.item.source}: {result.error}")
            elif result.summary and not result.error:
                announce(result.summary, result.item.settings)
    places = {item.output: number for number, item in enumerate(items)}
    results.sort(key=lambda result: places[result.item.output])
    errors = [result.error for result in results if result.error]
    if as_json:
        jobs = [
            {"input": r.item.source, "error": r.error and str(r.error)} | (r.summary.as_dict() if r.summary else {})
            for r in results
        ]
        show_json({"jobs_total": len(jobs), "jobs_failed": len(errors), "jobs": jobs})
    if len(items) == len(errors) == 1:
        raise errors[0]
    if errors:
        refused = len(errors) == len(items) and all(isinstance(error, InputError) for error in errors)
        raise (InputError if refused else RunError)(
            f"{len(errors)} of {len(items)} jobs failed; mend the causes above and repeat the command to redo those"
        )


def _simulate(pipeline: Path, table: Any, source: str, dry_run: bool) -> None:
    """The examples make their own input, where it is missing."""
    from pisdask.cli.simulate import simulate
    from pisdask.formats.file_names import file_of
    from pisdask.pipeline.pipeline_file import check_key
    from pisdask.psf.readers.base import is_file

    if file_of(source).exists():
        return
    if dry_run or not isinstance(table, dict):
        raise InputError(f"{source} does not exist; a [simulate] table makes it, though not in a dry run")
    options = {str(option.name): option for option in simulate.params if option.name not in _NOT_SIMULATED}
    words = [source]
    for key, value in table.items():
        check_key(pipeline, name := key.replace("-", "_"), options)
        if name == "psf" and is_file(value) and "://" not in value:
            value = pipeline.parent / Path(value).expanduser()
        if isinstance(value, bool) and getattr(options[name], "is_flag", False):
            words += [flag(name)] * value
        else:
            words.append(f"{flag(name)}={','.join(map(str, value)) if isinstance(value, list) else value}")
    simulate.invoke(simulate.make_context("simulate", words, click.get_current_context().parent))
