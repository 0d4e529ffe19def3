"""Picking one of the images in a file."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

from pisdask.errors import InputError

T = TypeVar("T")
_LISTED = 12


def listing(labels: Sequence[str]) -> str:
    more = f" and {len(labels) - _LISTED} more" if len(labels) > _LISTED else ""
    return "; ".join(labels[:_LISTED]) + more


def pick(source: object, flag: str, wanted: str | None, found: Mapping[T, Sequence[str]], likely: Sequence[T]) -> T:
    """The image that `wanted` names, or else the only likely one.

    `found` gives each image's accepted names, followed by a description of it.
    """
    labels = listing([f"{names[0]} ({', '.join(filter(None, names[1:]))})" for names in found.values()])
    if wanted is None:
        if len(likely) == 1:
            return likely[0]
        raise InputError(f"{source} holds {len(found)} images; choose one with {flag}: {labels}")
    word = wanted.strip().strip("/").lower()
    matches = [key for key, names in found.items() if word == names[0].lower()]
    matches = matches or [key for key, names in found.items() if word in (name.lower() for name in names[:-1])]
    if len(matches) != 1:
        raise InputError(f"{flag} {wanted!r} matches {len(matches)} images of {source}; choose one of: {labels}")
    return matches[0]
