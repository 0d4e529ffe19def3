"""astropy's `Quantity` and `Masked`: an array with a unit, a mask, or both."""

from typing import Any

from astropy import units
from astropy.utils.masked import Masked

from pisdask.formats.objects.carrier import Carrier, Restoration
from pisdask.images.metadata import Metadata
from pisdask.images.value_units import unit_named


class QuantityCarrier(Carrier):
    def __init__(self, source: Any, name: str) -> None:
        self._is_masked, self._unit = isinstance(source, Masked), getattr(source, "unit", None)
        super().__init__(source.unmasked if self._is_masked else source, name)
        self.image = self.image.described(Metadata(unit=text_of(self._unit)))
        self.bring_mask(source.mask if self._is_masked else None, name)

    def given_back(self, result: Restoration) -> dict[str, Any]:
        planes = dict(result.planes)
        if self._unit is not None:
            planes = {name: own << like(self._unit, result.unit_of(name)) for name, own in planes.items()}
        if self._is_masked:
            planes = {name: Masked(own, result.masked().copy()) for name, own in planes.items()}
        return planes


def text_of(unit: Any) -> str | None:
    return None if unit is None else str(unit) or None


def like(unit: Any, text: str | None) -> Any:
    """The unit of that name. It is the caller's own `unit` if that has the name, which astropy may not parse."""
    return unit if text == text_of(unit) else unit_named(text) or units.dimensionless_unscaled
