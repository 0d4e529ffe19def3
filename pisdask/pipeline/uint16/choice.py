"""The scale and zero that hold a range of values, and what there is to say about them."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from pisdask.images.scaling import TOP, ChannelScale, steps
from pisdask.monitor.events import Note
from pisdask.pipeline.uint16.ranges import Range

_FEWEST_LEVELS = 256  # between the least and the greatest value; fewer show as bands
_LEAST_NOISE = 2  # steps; rounding then adds 2% to the variance that the input has at its background


def chosen(found: Range) -> ChannelScale:
    """The input's own counts where they serve, and else the finest power of 2 that holds every value.

    The zero is 0, unless values lie below that or they differ by too little beside their level.
    """
    if found.is_empty:
        return ChannelScale(scale=1, zero=0)
    counts, span = _holding(found, 1, 0), found.greatest - found.least
    if counts.scale == 1 and (found.whole or (span >= _FEWEST_LEVELS and found.noise >= _LEAST_NOISE)):
        return counts
    finest = _holding(found, _below((found.greatest - min(found.least, 0)) / TOP), 0)
    return _holding(found, _below(span / TOP), math.inf) if 0 < span < _FEWEST_LEVELS * finest.scale else finest


def _below(step: float) -> float:
    return 2.0 ** math.floor(math.log2(step)) if step else 1.0


def _holding(found: Range, scale: float, highest_zero: float) -> ChannelScale:
    """Doubles `scale` until all fits. Where pixels are missing, the stored 0 is kept for them."""
    while True:
        zero = min(float(steps(found.least, scale, 0)) - bool(found.missing), highest_zero) * scale
        if steps(found.greatest, scale, zero) <= TOP:
            return ChannelScale(scale=scale, zero=zero + 0.0)  # never -0.0
        scale *= 2


def fits(own: ChannelScale, found: Range) -> bool:
    low, high = steps([found.least, found.greatest], own.scale, own.zero)
    return found.is_empty or bool(own.blank <= low and high <= TOP)


def with_counts(own: ChannelScale, found: Range) -> ChannelScale:
    ends = {} if found.is_empty else {"least": found.least, "greatest": found.greatest}
    counts = {name: getattr(found, name) for name in ("negative", "missing", "clipped")}
    return own.model_copy(update=ends | counts | {"rounded": not (found.whole and own.scale <= 1)})


def merged(outputs: Sequence[Sequence[dict[str, Any]]]) -> list[ChannelScale]:
    """From the `scaling` in the summaries of several outputs. Empty unless they share their scales."""
    if len({tuple((own["scale"], own["zero"]) for own in output) for output in outputs}) != 1:
        return []
    channels = [list(map(ChannelScale.model_validate, parts)) for parts in zip(*outputs, strict=True)]
    blanks = (parts[0].model_copy(update={"blank": any(own.blank for own in parts)}) for parts in channels)
    return list(map(with_counts, blanks, (sum(map(_range_of, parts), Range()) for parts in channels)))


def _range_of(own: ChannelScale) -> Range:
    ends = (math.inf, -math.inf) if own.least is None or own.greatest is None else (own.least, own.greatest)
    return Range(*ends, not own.rounded, math.inf, own.negative, own.missing, own.clipped)


def notes_on(channels: Sequence[ChannelScale]) -> Iterator[Note]:
    for number, own in enumerate(channels):
        facts = [f"uint16, {own}"]
        facts += [f"values from {own.least:.6g} to {own.greatest:.6g}"] if own.least is not None else []
        facts += [f"{own.negative} negative"] * bool(own.negative) + [f"{own.missing} missing"] * bool(own.missing)
        yield Note("scale", _of(number, channels) + "; ".join([*facts, f"{own.clipped or 'none'} clipped"]))


def doubts(channels: Sequence[ChannelScale], noises: Sequence[float]) -> Iterator[str]:
    for number, (own, noise) in enumerate(zip(channels, noises, strict=True)):
        start, (low, high) = _of(number, channels), own.limits
        if own.clipped:
            yield (
                f"{start}{own.clipped} values were clipped to the range from {low:.6g} to {high:.6g}, to keep the "
                "scale of the outputs that were finished earlier; add --overwrite to give all of them one that fits"
            )
        if own.missing:
            yield (
                f"{start}{own.missing} pixels have no value and are stored as 0, which other programs may take for "
                "black; --dtype float32 keeps them apart"
            )
        if own.rounded and own.scale > noise:
            yield (
                f"{start}the brightest values need steps of {own.scale:.6g} in uint16, more than the noise of "
                f"{noise:.3g}, so faint detail is lost; use --dtype float32 to measure it"
            )


def _of(number: int, channels: Sequence[ChannelScale]) -> str:
    return f"channel {number}: " * (len(channels) > 1)
