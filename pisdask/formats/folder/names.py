"""What the names of a set of files say: the parts in which they differ, and the axis that each part counts."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

POSITION = "position"
_LABELS = {
    "z": "z zs fp focal focalplane slice plane section",
    "t": "t tl tp tm time timepoint frame",
    "c": "c ch chn chan channel w wave wavelength",
    POSITION: "s sp p f m r x y xy pos position scene series site field fov tile well row col column view angle",
}
_AXES = {label: axis for axis, labels in _LABELS.items() for label in labels.split()}
_SPACED = "|".join(label for label in _AXES if len(label) > 1 or label in "ztc")  # also written as in z_01
# Programs whose names have no labels, or misleading ones: Micro-Manager 1.4 and Opera.
_DIALECTS = {
    r"img_(\d{9})_(.+)_(\d{3})$": r"t\1_\2_z\3",
    r"r(\d\d)c(\d\d)f(\d+)p(\d+)-ch(\d+)sk(\d+)": r"row\1col\2f\3z\4ch\5t\6",
}
_WELL = re.compile(r"(?<![A-Za-z])([A-P])\d\d(?!\d)")
_COLUMNS = range(1, 25)  # of a plate
_PART = re.compile(rf"(?:({_SPACED})[-_ =]|([^\W\d_]*))(\d+)|[^\W\d_]+", re.IGNORECASE)
_DYES = ("cy", "af", "alexa", "atto")
_LIGHT = range(340, 801)  # nm
_MOST_DYES = 8


@dataclass(frozen=True)
class Column:
    """One part of every name. `numbers` is None for words, and `axis` where the label does not tell."""

    axis: str | None
    texts: tuple[str, ...]
    numbers: tuple[int, ...] | None = None

    @property
    def keys(self) -> Sequence[int] | Sequence[str]:
        return self.numbers or self.texts


def natural(text: object) -> list[tuple[str, int]]:
    """A key that sorts 2 before 10."""
    return [(word.lower(), int(digits or -1)) for word, digits in re.findall(r"(\D*)(\d*)", str(text))]


def _stems(names: Sequence[str]) -> list[str]:
    stems = [re.sub(r"(\.ome)?\.\w+$", "", name, flags=re.IGNORECASE) for name in names]
    for old, new in _DIALECTS.items():
        stems = [re.sub(old, new, stem) for stem in stems]
    return [re.sub(r"(?<=[a-z])(?=[CTZ]\d)", "_", stem) for stem in stems]


def _without_wells(stems: list[str]) -> tuple[list[str], list[Column]]:
    wells = [match for stem in stems if (match := _WELL.search(stem))]
    if len(wells) < len(stems) or not _are_wells(wells):
        return stems, []
    return [_WELL.sub("_", stem, 1) for stem in stems], [Column(POSITION, tuple(well[0] for well in wells))]


def _are_wells(wells: list[re.Match[str]]) -> bool:
    """C03 may be a channel too. Those are counted from 0 or 1, or follow another counter, and a name has only one."""
    rows, numbers = {well[1] for well in wells}, {int(well[0][1:]) for well in wells}
    if len(rows) > 1 or not numbers <= set(_COLUMNS):
        return len(rows) > 1
    before, after = wells[0].string[: wells[0].start()], wells[0].string[wells[0].end() :]
    earlier, later = ({_AXES.get(_label(part) or "") for part in _PART.finditer(text)} for text in (before, after))
    if rows != {"C"} or "c" in earlier | later or re.search("well|plate", before, re.IGNORECASE):
        return True
    return min(numbers) > 1 and not earlier - {None}


def _label(part: re.Match[str]) -> str | None:
    return None if part[3] is None else (part[1] or part[2]).lower()


def alike(names: Sequence[str]) -> list[str]:
    """Those that count the same axes as most do. An overview or a projection does not."""
    kinds = []
    for stem in _without_wells(_stems(names))[0]:
        labels = [_label(part) for part in _PART.finditer(stem)]
        numbered = any(label is not None and label not in _DYES for label in labels)
        kinds.append((frozenset(_AXES.get(label or "") for label in labels) & set("ztc"), numbered))
    usual, count = Counter(kinds).most_common(1)[0]
    return [name for name, kind in zip(names, kinds, strict=True) if kind == usual or count == 1 or not usual[1]]


def columns(names: Sequence[str]) -> list[Column]:
    """Each number that all names have after the same label, and last the words that are left. Only those that vary."""
    stems, found = _without_wells(_stems(names))
    rows = [list(_PART.finditer(stem)) for stem in stems]
    kinds = [[(_label(part), None if part[3] else part[0]) for part in row] for row in rows]
    shared = Counter(kinds[0])
    for own in kinds:
        shared &= Counter(own)
    cells: dict[tuple[str | None, str | None, int], list[re.Match[str]]] = {}
    words = []
    for row, own in zip(rows, kinds, strict=True):
        left, rest = Counter(own), []
        for part, kind in zip(row, own, strict=True):
            if left[kind] <= shared[kind]:  # counters come last, after any number within a channel's name
                cells.setdefault((*kind, left[kind]), []).append(part)
            else:
                rest.append(part[0])
            left[kind] -= 1
        words.append("_".join(rest))
    found += [_counter(label, parts) for (label, _, _), parts in cells.items() if label is not None]
    return [column for column in (*found, Column(None, tuple(words))) if len(set(column.keys)) > 1]


def _counter(label: str, parts: list[re.Match[str]]) -> Column:
    texts, numbers = tuple(part[0] for part in parts), tuple(int(part[3]) for part in parts)
    own = set(numbers)
    lines = len(own) <= _MOST_DYES and all(n in _LIGHT and n + 1 not in own for n in own)
    if label in _DYES or (lines and _AXES.get(label, "c") == "c"):
        return Column("c", texts)
    return Column(_AXES.get(label), texts, numbers)
