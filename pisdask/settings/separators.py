"""Numbers typed with a decimal comma or a thousands separator. Here a comma separates values, so `0,04` is 0 and 4."""

import re

from pisdask.errors import warn

ADVICE = "with a decimal point, as in 0.04, and no thousands separator"
# Nobody writes a value of a list with a leading zero, but the digits after a decimal or thousands comma have them.
_LEADING_ZERO = re.compile(r"\d,0\d")
_THOUSANDS = re.compile(r"(?<![\d.])[1-9]\d{0,2}\.000(?![\de])", re.IGNORECASE)
_PAIR = re.compile(r"\s*([-+]?(\d+)),(\d*[1-9])\s*")


def hint(value: object) -> str:
    """The end of a message about a value that was refused, where a comma may be the cause."""
    return f"; write each number {ADVICE}" if isinstance(value, str) and re.search(r"\d,\d", value) else ""


def check_list(text: str, whole: bool) -> None:
    """Refuse what can only be such a number, and warn of what may well be one."""
    if _LEADING_ZERO.search(text) or (whole and _THOUSANDS.search(text)):
        raise ValueError(f"each number {ADVICE} (a comma separates the values of channels or axes)")
    pair = _PAIR.fullmatch(text)
    if pair and not whole and pair[2] != pair[3] and 1 in (len(pair[2]), len(pair[3])):
        first, second = pair[1], pair[3]
        warn(
            f"{first},{second} is read as two values, {first} and {second}; for one value write {first}.{second}, "
            f"and for two without this warning {first}.0,{second}.0"
        )
