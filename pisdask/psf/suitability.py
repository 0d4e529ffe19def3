"""Whether a microscope's model suits the image that it is used on."""

from pisdask.errors import warn
from pisdask.psf.microscope import objective_of, voxel_of
from pisdask.psf.spec import Arguments


def warn_if_unsuited(arguments: Arguments) -> None:
    """After the model was evaluated, so that its wavelengths are known."""
    known, name = arguments.instrument, arguments.name
    mode = "two-photon" if (known.excitation_nm or 0) > 1.2 * (known.emission_nm or float("inf")) else known.mode
    if mode == "transmitted":
        warn(
            f"the file says that a channel shows transmitted light, which the {name} PSF does not describe; leave that "
            "channel out with --region, or repeat --psf and give it delta"
        )
    elif mode and mode != name:
        warn(f"the file says that it is from a {mode} microscope, and --psf is {name}; --psf {mode} may suit it better")
    if not known.immersion_index and "ni" not in arguments:
        warn(
            f"the file names no immersion, so ni={arguments.used['ni']:g} is assumed; add ni= to --psf if that is wrong"
        )
    if (known.planes or 1) > 1:
        light = "excitation" if name == "two-photon" and "excitation" in arguments.used else "wavelength"
        lens, step = objective_of(arguments), voxel_of(arguments)[0]
        if step > (focus := lens.first_zero(arguments.used[light] / 1000)):
            warn(
                f"the planes are {step:.3g} µm apart, and at NA {lens.aperture:g} the focus ends {focus:.2g} µm from "
                f"its middle, so the stack cannot be sharpened along z; take steps of {focus / 2:.2g} µm or less for "
                "that, or restore it plane by plane with --psf airy"
            )
