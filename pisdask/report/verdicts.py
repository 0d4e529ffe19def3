"""What looks wrong in a result, in plain words."""

from collections.abc import Iterator

import numpy as np

from pisdask.measurement.goodness import MOST_FIT
from pisdask.pipeline.outputs.poor_fit import LEAST_FIT, is_rounded
from pisdask.report.evidence import ChannelEvidence, Evidence
from pisdask.solvers.edition import EDITION
from pisdask.tolerances import SLIGHT_LIGHT

SEAM_BOUND = 1e-3
_CLIPPED = 6


def typical_fit(evidence: Evidence) -> float | None:
    """The median over the tiles. A run that stored no fits is judged by its crops."""
    fits = [fit for row in evidence.run.get("fits") or [] for fit in row if fit is not None]
    # A blank crop has no noise to judge.
    crops = (
        crop.residuals for channel in evidence.channels for crop in channel.crops if np.nan_to_num(crop.before).any()
    )
    fits = fits or [float(np.nanmean(crop**2)) for crop in crops if np.isfinite(crop).any()]
    return float(np.median(fits)) if fits else None


def shows_seams(evidence: Evidence) -> bool:
    """A crop that another edition of the solver made differs from the new one whether or not its tiles join."""
    return bool(evidence.run["edition"] == EDITION)


def verdicts(evidence: Evidence) -> list[str]:
    found = [f"{text}." for text in evidence.fields.warnings] if evidence.fields else []
    for channel in evidence.channels:
        texts = _of_channel(channel, shows_seams(evidence))
        found += [f"{channel.name}: " * (evidence.channels_total > 1) + text for text in texts]
    fit, flux = typical_fit(evidence), evidence.run["flux_ratio"]
    if fit is not None and not LEAST_FIT <= fit <= MOST_FIT and not is_rounded(evidence.run["causes"]):
        is_named = any(channel.warnings for channel in evidence.channels)
        found.append(
            f"The noise model does not fit: the residuals have {fit:.2g} times the variance that it expects."
            + f" {evidence.advice(fit > 1)}." * (not is_named)
        )
    # A widefield stack's sources get back the light that left it.
    if flux is not None and abs(flux - 1) > SLIGHT_LIGHT and not (evidence.has_haze and flux > 1):
        found.append(
            f"The total flux changed by {flux - 1:+.1%}. Light comes back that was clipped or that a very wide PSF "
            "took out of the field, and a total near 0 makes the ratio unstable; otherwise check --background."
        )
    return found


def _of_channel(channel: ChannelEvidence, seams: bool) -> Iterator[str]:
    yield from (f"{text[0].upper()}{text[1:]}." for text in channel.warnings)
    if (clipped := max(crop.clipped for crop in channel.crops)) >= _CLIPPED:
        yield (
            f"The input looks saturated: {clipped} pixels of one crop share its highest value. Give that level as "
            "--saturation, or bright sources become rings."
        )
    if seams and (seam := max(crop.seam for crop in channel.crops)) > SEAM_BOUND:
        yield f"Seams may show: a crop restored in one piece differs by {seam:.1%} of the peak. Raise --halo."
