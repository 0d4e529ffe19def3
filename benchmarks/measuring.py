"""What errors, residuals and a catalogue cost, over a plain run with no settings. Exits 1 on a miss.

It takes the processor's time for an array, on one core, with kernels that were compiled beforehand.
"""

import argparse
import sys

import numpy as np
from defaults import JOBS, spread
from speed import one_core, processor_seconds

import pisdask

# Each way's options, and the most that it may cost.
WAYS = {"with the noise kept": ({"keep_noise": True}, 1.5), "without it": ({}, 9)}


def compared(name, repeats):
    counts, psf = JOBS[name].observed()
    with one_core():
        pisdask.measure(counts[..., :96, :96], psf, workers=1)
        ratios = {way: [] for way in WAYS}
        for _ in range(repeats):
            plain = processor_seconds(pisdask.restore, counts, psf, workers=1)
            for way, (options, _) in WAYS.items():
                ratios[way].append(processor_seconds(pisdask.measure, counts, psf, workers=1, **options) / plain)
    met = all(np.median(ratios[way]) <= most for way, (_, most) in WAYS.items())
    costs = ", ".join(f"{spread(own, 2)} times {way}" for way, own in ratios.items())
    print(f"{name}: {costs}{'' if met else ', MISSED'}", flush=True)
    return met


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"all or part of a name: {', '.join(JOBS)}")
    parser.add_argument("--repeats", type=int, choices=range(1, 10), default=1)
    chosen = parser.parse_args()
    if not (names := [name for name in JOBS if any(part in name for part in chosen.cases or [""])]):
        parser.error(f"no case has such a name; give any of {', '.join(JOBS)}")
    met = [compared(name, chosen.repeats) for name in names]
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
