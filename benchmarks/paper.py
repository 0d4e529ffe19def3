"""The paper's experiments as Markdown tables. Exits 1 if a reference method beats the default `pis` anywhere."""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from experiments import reconstruction, sparse_deconvolution

SNRS = (17, 8.5, 5.1)
CASES = [(name, radius, snr) for name in ("phantom", "micrograph") for radius, snr in ((2, 32), (7, 8))]


def spread(values, digits):
    return f"{np.mean(values):.{digits}f} ± {np.std(values, ddof=1):.{digits}f}"


def table(heading, rows):
    for row in (heading, ["---"] * len(heading), *rows):
        print("|", " | ".join(row), "|")
    print(flush=True)


def plot(curves, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.2), layout="constrained")
    for axes, (snr, methods) in zip(figure.subplots(1, len(curves), sharey=True), curves.items(), strict=True):
        for name, trials in methods.items():
            axes.loglog(*trials.mean(0).T, "o" if name == "pis" else "-", label=name)
        axes.set(title=f"SNR {snr}", xlabel="iterations")
    figure.axes[0].set_ylabel("NMSE")
    figure.axes[0].legend()
    figure.savefig(path, dpi=90)


def by_method(trials):
    trials = list(trials)
    return {name: np.array([trial[name] for trial in trials]) for name in trials[0]}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="64² pixels, 2 trials and a fifth of the iterations")
    parser.add_argument("--side", type=int, default=128)
    parser.add_argument("--trials", type=int, default=4)
    parser.add_argument("--processes", type=int)
    parser.add_argument("--plot", metavar="PNG", help="where the NMSE curves go; needs matplotlib")
    options = parser.parse_args()
    side, seeds, effort = (64, range(2), 0.2) if options.quick else (options.side, range(options.trials), 1)
    print(f"{side}² pixels; mean ± standard deviation of {len(seeds)} trials\n")
    lost = []
    with ProcessPoolExecutor(options.processes) as pool:
        curves = {s: by_method(pool.map(partial(sparse_deconvolution, s, side, effort=effort), seeds)) for s in SNRS}
        rows = {name: [f"`{name}`"] for name in curves[SNRS[0]]}
        for snr, methods in curves.items():
            for name, trials in methods.items():
                errors = trials[:, :, 1]
                settled = np.argmax(errors <= 1.05 * errors.min(1, keepdims=True), 1)
                rows[name] += [spread(errors.min(1), 4), f"{trials[np.arange(len(seeds)), settled, 0].mean():.0f}"]
                if errors.min(1).mean() < methods["pis"][:, 0, 1].mean():
                    lost.append(f"sparse deconvolution at SNR {snr}: {name} has a lower NMSE")
        table(["Method", *(word for snr in SNRS for word in (f"NMSE, SNR {snr}", "Steps"))], rows.values())
        if options.plot:
            plot(curves, options.plot)
        for case in CASES:
            methods = by_method(pool.map(partial(reconstruction, *case, side, effort=effort), seeds))
            title = "{}, D = {}, SNR {}".format(*case)
            rows = [
                [
                    f"`{name}`",
                    spread(100 * t[:, 0], 3),
                    spread(t[:, 1], 3),
                    f"{t[:, 2].mean():.0f}",
                    f"{t[:, 3].mean():.3f}",
                ]
                for name, t in methods.items()
            ]
            table([title, "100 NMSE", "SSIM", "Steps", "Best SSIM"], rows)
            ours = methods["pis"].mean(0)
            lost += [f"{title}: {name} has a lower NMSE" for name, t in methods.items() if t[:, 0].mean() < ours[0]]
            lost += [f"{title}: {name} has a higher SSIM" for name, t in methods.items() if t[:, 3].mean() > ours[1]]
    print(*lost or ["pis is ahead everywhere"], sep="\n")
    return bool(lost)


if __name__ == "__main__":
    sys.exit(main())
