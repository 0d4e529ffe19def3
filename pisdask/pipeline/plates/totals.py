"""One summary for a plate, from those of its fields."""

import statistics
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from pisdask.errors import InputError
from pisdask.formats.zarr.plate import Plate
from pisdask.pipeline.jobs import JobResult
from pisdask.pipeline.outputs.summary import Summary, shared_settings
from pisdask.pipeline.tiling.feeding import FAILURES_KEPT
from pisdask.pipeline.uint16.choice import merged

_COUNTS = ("tiles_total", "tiles_computed", "tiles_skipped", "tiles_failed", "outliers", "padding")


def summed(path: Path, results: Sequence[JobResult], plate: Plate) -> Summary:
    """A field that could not begin counts as one tile that failed. Raises a refusal after which nothing was done."""
    summaries = [result.summary for result in results if result.summary]
    errors = [(result.item.settings.series, result.error) for result in results if result.error]
    refused = all(isinstance(error, InputError) for _, error in errors)
    if errors and (not summaries or (refused and not any(own.tiles_computed for own in summaries))):
        series, error = errors[0]
        raise type(error)(f"field {series}: {error}")
    totals: dict[str, Any] = {name: sum(getattr(own, name) for own in summaries) for name in _COUNTS}
    totals |= {name: totals[name] + len(results) - len(summaries) for name in ("tiles_total", "tiles_failed")}
    for name in ("flux_ratio", "fit"):
        known = [value for own in summaries if (value := getattr(own, name)) is not None]
        totals[name] = statistics.median(known) if known else None
    common = [text for text in summaries[0].warnings if all(text in own.warnings for own in summaries)] * (
        len(summaries) > 1
    )
    failures, warnings, fields = list[str](), [f"every field: {text}" for text in common], []
    for result, field in zip(results, plate.fields, strict=True):
        own = result.summary and replace(result.summary, output=str(path / field.path), layers={})
        failures += [f"field {field.series}: {text}" for text in (own.failures if own else [str(result.error)])]
        warnings += [f"field {field.series}: {text}" for text in (own.warnings if own else []) if text not in common]
        about = {"field": field.path, "error": result.error and str(result.error)}
        fields.append(about | (own.as_dict() if own else {}))
    totals |= {"failures": failures[:FAILURES_KEPT], "warnings": warnings, "psf_fitted": summaries[0].psf_fitted}
    totals["scaling"] = [own.model_dump() for own in merged([own.scaling for own in summaries])]
    return Summary(str(path), settings=shared_settings([own.settings for own in summaries]), fields=fields, **totals)
