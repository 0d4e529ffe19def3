"""A PSF that is wrong or unknown: what a fit wins back, what it costs, and how a wrong one degrades the result.

Usage: blind_psf.py [losses] [gentle] [time]. Exits 1 if a figure misses its bound.
"""

import sys
import warnings

import numpy as np
from defaults import JOBS
from speed import one_core, processor_seconds
from training_set import KINDS

import pisdask
from pisdask.images.image import from_array
from pisdask.inputs.job import assemble
from pisdask.psf import geometry
from pisdask.settings.schema import validated
from pisdask.tuning.channel import in_turn

CASES = [("cells", 1), ("cells", 2), ("filaments", 1), ("patches", 1), ("puncta", 1), ("galaxies", 1), ("stacks", 1)]
WRONG = (0.75, 1.3)
MOST_MEDIAN_LOSS, MOST_TIME = 1, 2


def cases():
    for kind, number in CASES:
        yield KINDS[kind][number].observed(f"{kind}@{KINDS[kind][number].peak:g}", 2)


def stretched(psf, factor):
    return geometry.stretched(psf[None], np.full(psf.ndim, factor))[0]


def score(case, psf, **options):
    """In the error of the square root, so that faint places count too."""
    result = pisdask.restore(case.counts, psf, **options)
    return -10 * np.log10(np.mean((np.sqrt(np.maximum(result, 0)) - np.sqrt(case.truth)) ** 2))


def losses():
    rows = []
    print(f"{'loss in dB':16} narrow   wide | refined: right narrow   wide |   auto")
    for case in cases():
        best, wrong = score(case, case.psf), [stretched(case.psf, factor) for factor in WRONG]
        scores = [score(case, psf) for psf in wrong] + [score(case, psf, psf_refine=True) for psf in (case.psf, *wrong)]
        rows.append(best - np.array([*scores, score(case, "auto")]))
        print("{:16}{:7.1f}{:7.1f} |{:15.1f}{:7.1f}{:7.1f} |{:7.1f}".format(case.name, *rows[-1]), flush=True)
    print("{:16}{:7.1f}{:7.1f} |{:15.1f}{:7.1f}{:7.1f} |{:7.1f}".format("median", *np.median(rows, 0)))
    yield np.median(rows, 0)[2:].max() <= MOST_MEDIAN_LOSS


def gentle():
    for case in cases():
        gains = []
        for psf in (stretched(case.psf, factor) for factor in WRONG):
            plain = {"method": "rl", "gain": 1, "offset": 0, "read_noise": 0, "background": 0}
            peer = max(score(case, psf, iterations=n, **plain) for n in (2, 4, 8, 16, 32, 64, 128))
            gains.append(score(case, psf) - peer)
        print(f"{case.name:16} over Richardson-Lucy: narrow {gains[0]:+.1f}, wide {gains[1]:+.1f} dB", flush=True)
        yield min(gains) >= 0


def tuned(counts, psf, **options):
    assemble(from_array(counts), psf, validated(options)).calibrate(0, in_turn)


def time():
    for name, job in JOBS.items():
        counts, psf = job.observed()
        if counts.ndim == 2:
            with one_core():
                tuned(counts[:200, :200], wrong := stretched(psf, WRONG[0]), psf_refine=True)
                plain = processor_seconds(tuned, counts, psf)
                refined, auto = (
                    processor_seconds(tuned, counts, wrong, psf_refine=True),
                    processor_seconds(tuned, counts, "auto"),
                )
            print(f"{name}: {plain:.1f} s of tuning; times {refined / plain:.2f} refined, {auto / plain:.2f} with auto")
            yield refined <= MOST_TIME * plain


if __name__ == "__main__":
    warnings.simplefilter("ignore", pisdask.PisdaskWarning)  # the wrong PSFs are wrong on purpose
    parts = [part for part in (losses, gentle, time) if part.__name__ in sys.argv[1:] or not sys.argv[1:]]
    sys.exit(not all([met for part in parts for met in part()]))  # noqa: C419 (every figure is to be printed)
