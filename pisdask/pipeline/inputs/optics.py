"""What a file says of its microscope, in words."""

from pisdask.formats.metadata import Channel, Metadata
from pisdask.formats.reading.choices import listing


def _phrases(*pairs: tuple[str, object]) -> str:
    return ", ".join(form.format(value) for form, value in pairs if value)


def _light(channel: Channel) -> str:
    return _phrases(
        ("{}", channel.mode),
        ("excitation {:.4g} nm", channel.excitation_nm),
        ("emission {:.4g} nm", channel.emission_nm),
        ("pinhole {:.3g} AU", channel.pinhole_airy)
        if channel.pinhole_airy
        else ("pinhole {:.3g} µm", channel.pinhole_um),
    )


def describe_optics(meta: Metadata) -> str:
    """Empty where it says nothing."""
    lens = _phrases(
        ("{}", meta.objective) if meta.objective else ("{:g}x", meta.magnification),
        ("NA {:.4g}", meta.numerical_aperture),
        ("immersion {:.4g}", meta.immersion_index),
    )
    channels = [f"{own.name or f'channel {i}'}: {_light(own)}" for i, own in enumerate(meta.channels) if _light(own)]
    return listing([lens, *channels] if lens else channels)
