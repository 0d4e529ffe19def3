"""The report as one HTML file that needs nothing else."""

from importlib import resources
from pathlib import Path

import jinja2
import numpy as np

from pisdask.errors import InputError
from pisdask.formats import saving
from pisdask.report import graphics, verdicts
from pisdask.report.evidence import Evidence
from pisdask.storage import ownership
from pisdask.storage.work_folder import check_work_folder


def _objection(path: Path) -> str | None:
    return None if ownership.is_report(path) else "is no report of pisdask's"


def check_report(path: Path) -> None:
    """Only an earlier report is replaced."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"the report {path} has no ending of a web page; end its name in .html")
    saving.check_place(path, "the report")
    check_work_folder(path)
    if path.exists() and (objection := _objection(path)):
        raise InputError(f"{path} already exists and {objection}, so it stays; choose another name")


def write_report(evidence: Evidence, path: Path) -> None:
    source = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(source)
    fits = np.array(evidence.run.get("fits") or [[None]], float)
    seam = max(crop.seam for channel in evidence.channels for crop in channel.crops)
    page = template.render(
        evidence=evidence,
        run=evidence.run,
        verdicts=verdicts.verdicts(evidence),
        fit=verdicts.typical_fit(evidence),
        fit_map=graphics.diverging(np.log2(np.maximum(fits, 1e-3)), 1) if np.isfinite(fits).any() else None,
        fit_range=(np.nanmin(fits), np.nanmax(fits)) if np.isfinite(fits).any() else None,
        seam=seam if verdicts.shows_seams(evidence) else None,
        graphics=graphics,
    )
    with saving.replacing(path, objection=_objection) as draft:
        draft.write_text(page, "utf-8", errors="backslashreplace")
