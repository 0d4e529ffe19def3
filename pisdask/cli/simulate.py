"""`pisdask simulate`."""

import math
import re

import click

from pisdask.cli.console import say
from pisdask.cli.options import FILE, setting_options
from pisdask.errors import InputError


@click.command()
@click.argument("output", type=FILE)
@click.option("--truth", metavar="PATH", help="Where the truth goes. [default: OUTPUT with -truth before .zarr]")
@click.option("--shape", default="2048,2048", metavar="[Z,]Y,X", show_default=True, help="One number gives a square.")
@click.option(
    "--channels", type=click.IntRange(1, 64), default=1, show_default=True, help="Each is fainter than the last."
)
@click.option("--scene", type=click.Choice(["stars", "cells"]), default="stars", show_default=True)
@click.option("--psf", default="gaussian:sigma=2", metavar="FILE|MODEL", show_default=True)
@click.option(
    "--peak", type=click.FloatRange(0, 1e8), default=200.0, show_default=True, help="Photons of a bright pixel."
)
@click.option(
    "--background", type=click.FloatRange(0, 1e8), default=5.0, show_default=True, help="Photons of a blank one."
)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@setting_options("overwrite")
def simulate(
    output: str,
    truth: str | None,
    shape: str,
    channels: int,
    scene: str,
    psf: str,
    peak: float,
    background: float,
    seed: int,
    overwrite: bool,
) -> None:
    """Simulate photon counts of any size, with their truth, as Zarr."""
    from pisdask.evaluation import simulate as simulation
    from pisdask.formats.extents import check_shape
    from pisdask.formats.places import locate

    if not re.fullmatch(r"[1-9]\d{0,8}([,x][1-9]\d{0,8}){0,2}", shape):
        raise InputError(f"--shape is {shape!r}; give 1 to 3 positive lengths, such as 2048,2048 or 32,256,256")
    if math.isnan(peak + background):
        raise InputError("--peak or --background is nan; give a number of photons")
    lengths = tuple(int(word) for word in re.split("[,x]", shape))
    lengths *= 2 if len(lengths) == 1 else 1
    check_shape(lengths, "--shape")
    observed = locate(output)
    clean = locate(truth) if truth else observed.with_name(f"{observed.stem}-truth{observed.suffix}")
    recipe = simulation.Simulation(lengths, scene, psf, peak, background, seed, channels)
    simulation.simulate(recipe, observed, clean, overwrite)
    say("done", f"counts in {observed}, truth in {clean}")
