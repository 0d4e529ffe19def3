"""What the user must be told of a channel's flaws, and of flats, darks and exposure maps that do not suit the image."""

from collections.abc import Sequence

import numpy as np

from pisdask.calibration.detector.stripes import AXES
from pisdask.calibration.flaws.screening import Flaws, Screened
from pisdask.calibration.noise.camera import Given
from pisdask.calibration.patch import Patch, Photometry

_FAR = 10  # times; an exposure so far from 1 is no normalised flat
_ROUGH = 1e-3  # of its level, by which the pixels of a frame differ. An exposure map is smoother.


def findings(
    flaws: Flaws, photometry: Photometry, pieces: Sequence[Patch], sample: Sequence[Screened], striped: bool
) -> list[tuple[str, str]]:
    """By topic. It is `striped` if stripes are left in it."""
    notes = []
    padded = np.concatenate([piece.values[part.padding] for piece, part in zip(pieces, sample, strict=True)])
    if len(padded):
        values, counts = np.unique(padded, return_counts=True)
        text = f"areas of the constant value {values[counts.argmax()]:g} hold no data, and come back as they are"
        notes.append(("padding", f"{text}; --padding data restores them too"))
    if any(flaws.border):
        text = f"a dim border of up to {max(flaws.border)} pixels is left out and filled in"
        notes.append(("padding", f"{text}; --padding data keeps it"))
    if flaws.saturation is not None:
        text = f"values pile up at {flaws.saturation:g}, so those pixels are fitted from their surroundings"
        notes.append(("saturation", text))
    if flaws.correlation:
        text = " x ".join(f"{value:.2f}".replace("-0.00", "0.00") for value in flaws.correlation.neighbours)
        cause = "with its stripes" if striped else "as after resampling"
        notes.append(("noise", f"correlated between neighbours by {text}, {cause}; the model includes it"))
    if pieces[0].variance is not None:
        notes.append(("noise", f"the map {'holds' if flaws.depth.share else 'leaves out'} the sources' own noise"))
    if photometry.exposed:
        notes.append(("background", "its image matches the input as it is, so it is not multiplied by the exposure"))
    return [*notes, *on_stripes(flaws)]


def on_stripes(flaws: Flaws) -> tuple[tuple[str, str], ...]:
    found = []
    for name in AXES:
        if profile := getattr(flaws, name):
            gains = f", and by {np.std(profile.scaled):.1%} of the light" if profile.scaled else ""
            found.append(f"the {name} differ by {np.std(profile.added):.2g}{gains}")
    text = f"{'; '.join(found)}. These fixed stripes are taken out; --stripes keep leaves them in"
    return (("stripes", text),) * bool(found)


def doubts(
    raw: Sequence[Patch], screened: Sequence[Patch], photometry: Photometry, given: Given, striped: Sequence[str]
) -> tuple[str, ...]:
    """`striped` names the lines whose stripes could not be taken out."""
    found, pattern, offset = [], raw[0].pattern, photometry.camera.offset
    if striped:
        found.append(
            f"the {' and '.join(striped)} have stripes that change from place to place or from plane to plane. "
            "They count as noise, and some may remain; give --dark and --flat, or combine a mosaic's raw fields"
        )
    if pattern and (pattern.flat is not None or pattern.gain is not None) and given[1] is None and offset:
        found.append(
            f"the camera's offset is estimated at {offset:g}, and any error of that leaves some of the flat's pattern "
            "in the result; give --dark or --offset"
        )
    if pattern and pattern.zero is not None and _is_below(screened, offset):
        found.append(
            "most of the image is darker than its dark or offset map, as if that had been subtracted already; give "
            "the raw image, or leave those frames out"
        )
    if not 1 / _FAR < photometry.exposure < _FAR and (offset or _is_rough(raw, photometry.exposure)):
        found.append(
            f"the light is divided by an --exposure of about {photometry.exposure:g}"
            f"{f', and added to an offset of {offset:g}' if offset else ''}; if that is a flat field, give it as --flat"
        )
    return tuple(found)


def _is_below(patches: Sequence[Patch], offset: float) -> bool:
    """By more than the spread of its darker pixels."""
    values = np.concatenate([own.values[np.isfinite(own.values)] for own in patches])
    low, usual = np.quantile(values, [1 / 6, 1 / 2]) if len(values) else (offset, offset)
    return bool(offset - usual > usual - low)


def _is_rough(patches: Sequence[Patch], exposure: float) -> bool:
    """As noise is: a pixel that is high makes both of its steps large, with opposite signs."""
    steps = [np.diff(own.exposure / exposure) for own in patches if own.exposure is not None]
    products = np.concatenate([(own[..., 1:] * own[..., :-1]).ravel() for own in steps])
    return bool(np.isfinite(products).any() and np.nanmedian(products) < -(_ROUGH**2) / 4)
