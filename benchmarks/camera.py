"""What a flawed camera costs against a flawless one, in dB, with and without its remedy.

The error is that of the square root of the photons, so that stripes in faint places count too.
"""

import warnings

import numpy as np
from scipy import signal

import pisdask
from pisdask.evaluation.phantoms import draw
from pisdask.psf.parametric.registry import model

SIDE, SKY, GAIN, OFFSET, NOISE = 384, 20, 0.5, 100, 1.5
PSF, SHAPE = model("gaussian:fwhm=3.5"), (SIDE, SIDE)


def cases(light, rng):
    """Each has a name, an image, the options that mend it, those that do not, and the mended result's zero."""

    def shot(photons, frames=(), gain=GAIN, offset=OFFSET, noise=NOISE):
        shape = (*frames, *SHAPE)
        return (rng.poisson(photons, shape) + rng.normal(0, noise, shape)) / gain + offset

    yield "flawless", shot(light), {}, {}, OFFSET
    y, x = np.ogrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
    flat = (1 - (y**2 + x**2) / 4) * rng.normal(1, 0.02, SHAPE)
    flat /= np.median(flat)
    bias, hot = rng.normal(OFFSET, 4, SHAPE), (rng.random(SHAPE) < 0.002) * rng.uniform(50, 3000, SHAPE)
    frames = {"flat": shot(1e4 * flat + hot, (5,), offset=bias), "dark": shot(hot, (20,), offset=bias)}
    yield "flats and darks", shot(light * flat + hot, offset=bias), frames, {}, 0
    gain, noise = rng.normal(GAIN, GAIN / 25, SHAPE), NOISE * rng.lognormal(0, 0.35, SHAPE)
    noise *= 1 + 8 * (rng.random(SHAPE) < 0.01)
    maps = {"gain": gain, "offset": bias, "read_noise": noise}
    yield "sCMOS maps", shot(light, (), gain, bias, noise), maps, {}, OFFSET
    stripes, kept = rng.normal(0, np.sqrt(SKY) / GAIN, SIDE), {"stripes": "keep"}
    yield "offsets of columns", shot(light) + stripes - stripes.mean(), {}, kept, OFFSET
    yield "gains of columns", shot(light, gain=rng.normal(GAIN, GAIN / 20, SIDE)), {}, kept, OFFSET


def main():
    warnings.simplefilter("ignore", pisdask.PisdaskWarning)
    margin = len(PSF) // 2
    for name, peak in (("cells", 400), ("stars", 20000)):
        wide = peak * draw(name, (slice(0, SIDE + 2 * margin),) * 2, 1) + SKY
        truth, ideal = wide[margin:-margin, margin:-margin], None

        def error(image, options, zero, truth=truth):
            photons = (pisdask.restore(image, PSF, **options) - zero) * GAIN
            return 10 * np.log10(np.mean((np.sqrt(photons.clip(0)) - np.sqrt(truth)) ** 2))

        for case, image, mended, plain, zero in cases(signal.fftconvolve(wide, PSF, "valid"), np.random.default_rng(0)):
            if ideal is None:
                ideal = error(image, mended, zero)
                continue
            loss, without = error(image, mended, zero) - ideal, error(image, plain, OFFSET) - ideal
            print(f"{name}, {case}: a loss of {loss:.1f} dB, and {without:.1f} without the remedy")


if __name__ == "__main__":
    main()
