"""`pisdask info`."""

from typing import Any

import click

from pisdask.cli.console import plain, show_json
from pisdask.cli.options import FILE, json_option, setting_options
from pisdask.regions import describe_shape

_MARGIN = 11


@click.command()
@click.argument("source", metavar="INPUT", type=FILE)
@setting_options("axes", "hdu", "series")
@json_option
def info(source: str, as_json: bool, **choice: Any) -> None:
    """Show what pisdask sees in a file, or how far a run has got."""
    from pisdask.images.image import Selection
    from pisdask.pipeline.inspection import describe

    facts = describe(source, Selection(**choice))
    if as_json:
        show_json(facts)
        return
    for name, text in _lines(facts).items():
        if text:
            click.echo(f"{name:{_MARGIN}}{plain(str(text))}")


def _lines(facts: dict[str, Any]) -> dict[str, Any]:
    lines = {name: facts[name] for name in ("path", "format")}
    if plate := facts.get("plate"):
        counts = f"wells {plate['wells']}, fields {len(plate['fields'])}, of which the first is {plate['fields'][0]}"
        lines["plate"] = ", ".join(filter(None, [plate["name"], counts]))
    if "shape" in facts:  # a plate that has just been begun has no image yet
        lines |= _of_image(facts)
    if run := facts["run"]:
        lines["run"] = f"{run['status']}, {run['tiles_done']} of {run['tiles_total']} tiles"
        if plate:
            lines["run"] += f", {run['fields_done']} of {len(plate['fields'])} fields"
        if run["keeps_old_output"]:
            lines["run"] += "; the file there is not this run's result, and stays until that is whole"
        lines["settings"] = " ".join(f"{name}={value}" for name, value in run["settings"].items())
    return lines


def _scale(channels: list[dict[str, Any]]) -> str:
    from pisdask.images.scaling import Scaling

    return str(Scaling.model_validate({"channels": channels, "grid": [len(channels)]})) if channels else ""


def _of_image(facts: dict[str, Any]) -> dict[str, Any]:
    sizes = (f"{axis} {size['value']:.6g} {size['unit'] or ''}".strip() for axis, size in facts["pixel_size"].items())
    channels = (f"{c['name'] or 'unnamed'}{' #' + c['color'] if c['color'] else ''}" for c in facts["channels"])
    return {
        "shape": describe_shape(facts["shape"]),
        "axes": " ".join(facts["axes"]),
        "type": facts["dtype"],
        "scale": _scale((facts["run"] or {}).get("scaling", [])),
        "pixel size": ", ".join(sizes) or "unknown",
        "direction": ", ".join(f"{axis} falls from pixel to pixel" for axis in facts["falling"]),
        "unit": facts["unit"],
        "channels": ", ".join(channels),
        "optics": (facts["optics"] or "").replace("; ", "\n" + " " * _MARGIN),
        "name": facts["name"],
        "date": facts["date"],
        "stage": ", ".join(f"{axis} {at:.8g} µm" for axis, at in facts["stage_um"].items()),
        "wcs": " ".join(facts["wcs"]),
    }
