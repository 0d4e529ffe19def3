"""Which header cards describe an image: its own, and those that it inherits from the primary HDU."""

import re
from typing import Any

from astropy.io import fits

from pisdask.storage import provenance

_STORAGE = re.compile(
    r"(SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|NEXTEND|PCOUNT|GCOUNT|GROUPS|BZERO|BSCALE|BLANK|CHECKSUM|DATASUM"
    rf"|DATAMIN|DATAMAX|EXTNAME|EXTVER|INHERIT|LONGSTRN|PISDJOB|PISDCRC|{provenance.FITS_KEYWORD})"
)
# The parts of a world coordinate system. A last letter marks an alternative system.
_WORLD = re.compile(
    r"(?:(?P<CD>CD\d+_\d+)|(?P<PC>PC\d+_\d+|PC\d{6})|(?P<CDELT>CDELT\d+)|(?P<CROTA>CROTA\d+)|(?P<CTYPE>CTYPE\d+)"
    r"|(?P<PV>PV\d+_\d+)|(?P<SIP>[AB]P?_(?:\d+_\d+|ORDER|DMAX))|(?P<place>WCSAXES|(?:CUNIT|CRPIX|CRVAL)\d+))[A-Z]?"
)
# A card left out of a matrix or polynomial means zero, and CD is another spelling of PC, CROTA and CDELT.
# So where an extension has a card of one part, it inherits none of these.
_DISPLACES = {
    "CD": ("CD", "PC", "CDELT", "CROTA"),
    "PC": ("CD", "PC", "CROTA"),
    "CROTA": ("CD", "PC", "CROTA"),
    "CDELT": ("CD",),
    "CTYPE": ("PV", "SIP"),
    "PV": ("PV", "SIP"),
    "SIP": ("PV", "SIP"),
}


def described(header: Any, primary: Any | None) -> Any:
    """The cards about the observation rather than its storage. `primary` is the header of an extension's first HDU."""
    cards = [card for card in _repaired(header) if not _STORAGE.fullmatch(card.keyword)]
    if primary is not None:
        inherit = next((card.value for card in _repaired(header) if card.keyword == "INHERIT"), None)
        told = str(inherit).strip().upper()[:1]
        # Unasked, an empty primary HDU still tells the telescope and the date, but no position of this image.
        if told == "T" or (told != "F" and not primary.get("NAXIS")):
            cards = _inherited(_repaired(primary), cards, world=told == "T") + cards
    return fits.Header(cards)


def _inherited(offered: list[Any], own: list[Any], world: bool) -> list[Any]:
    keywords = {card.keyword for card in own} - {"HISTORY", "COMMENT"}
    displaced = {(other, part[1]) for part in map(_part, keywords) if part for other in _DISPLACES.get(part[0], ())}

    def is_wanted(keyword: str) -> bool:
        part = _part(keyword)
        return part is None or (world and part not in displaced)

    fresh = (card for card in offered if card.keyword not in keywords and not _STORAGE.fullmatch(card.keyword))
    return [card for card in fresh if is_wanted(card.keyword)]


def _part(keyword: str) -> tuple[str, str] | None:
    """Which part of which coordinate system a keyword belongs to, if any."""
    match = _WORLD.fullmatch(keyword)
    return (str(match.lastgroup), keyword[match.end(str(match.lastgroup)) :]) if match else None


def _repaired(header: Any) -> list[Any]:
    """The cards, mended to the standard. One that is beyond that is kept as a comment."""
    cards = []
    for card in header.cards:
        try:
            card.verify("silentfix+ignore")
            fits.Card.fromstring(card.image).value  # noqa: B018 (raises if it could not be read back)
        except (fits.VerifyError, ValueError):
            card = fits.Card("COMMENT", re.sub("[^ -~]", "?", str(card._image)).strip())
        cards.append(card)
    return cards
