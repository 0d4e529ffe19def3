"""Resolving every `auto` of one channel, from a bounded and seeded sample that no tiling influences."""

import math
from dataclasses import replace
from functools import partial

from pisdask.arrays import Kernel
from pisdask.calibration import survey
from pisdask.calibration.calibrated import Calibration
from pisdask.calibration.detector.destriping import Crossing
from pisdask.calibration.diagnosis import diagnose
from pisdask.calibration.flaws.screening import Flaws
from pisdask.calibration.patch import Camera, Patch, Photometry
from pisdask.calibration.sky import Sky
from pisdask.calibration.survey import Mapper, Reader
from pisdask.images.sampling import Block
from pisdask.psf.prepare import Psf
from pisdask.regions import Region, Shape
from pisdask.solvers.method import Weights
from pisdask.tuning import by_rule, by_search
from pisdask.tuning.request import Request
from pisdask.tuning.trial_sample import SampleSource

_COARSE_FROM = 2**22  # pixels of a channel, from which the survey's bins are doubled
_LEAST_PIXELS = 256  # fewer hold out too little to choose by
NOISE_FREE = (
    "the data show no photon noise, so the weights are not tuned; set --gain, --sparsity and --smoothness to control "
    "the result"
)


def _inspect(read: Reader, cell: Shape, coarse: bool, block: Block) -> survey.Finding:
    return survey.inspect(block[0], read(*block), cell, coarse)


def _screened(read: Reader, flaws: Flaws, photometry: Photometry, kernel: Kernel, plane: int, part: Region) -> Patch:
    return flaws.screen(read(plane, part), photometry, kernel).patch


def calibrate(
    request: Request, read: Reader, planes: int, shape: Shape, psf: Psf, mapper: Mapper, attempts: int = 8
) -> Calibration:
    """`read` gives a region of one of the channel's `planes`, which all have `shape`.

    Where the PSF varies, flaws are told from its sharpest kernel.
    """
    if psf.unchanged:
        return Calibration(Photometry(Camera()), Sky.of(0), Weights(), 0, cautions=psf.notes, unchanged=True)
    weights = request.usual_weights(psf.kernel)
    iterations = request.iterations or request.kind.iterations(psf.kernel, weights)
    pieces, blocks = survey.first_look(read, planes, shape, survey.cell_shape(psf), mapper, attempts)
    if not pieces:
        camera = Camera(request.gain or 1.0, request.offset or 0.0, request.read_noise or 0.0)
        warning = "no usable pixel was found to tune on, so usual settings are used"
        sky, needed = request.sky or Sky.of(camera.offset, 300), request.needs_camera or request.needs_survey
        return Calibration(Photometry(camera), sky, weights, iterations, warnings=(warning,) * needed)
    crossing = Crossing(read, planes, shape, survey.cell_shape(psf), mapper, lazy=attempts == 1)
    seen = diagnose(pieces, psf.sharpest, (request.gain, request.offset, request.read_noise), request.checks, crossing)
    noise_free = seen.kind == "noise-free" and request.needs_camera
    warnings = (NOISE_FREE,) * (noise_free and not seen.blank) + seen.warnings
    sky = request.sky or Sky.of(seen.photometry.camera.offset, 300)
    calibration = Calibration(seen.photometry, sky, weights, iterations, 0.0, warnings, seen.flaws, seen.notes)
    calibration = replace(calibration, cautions=seen.cautions)
    if not request.needs_survey:
        return calibration
    read = partial(_screened, read, seen.flaws, seen.photometry, psf.sharpest)
    look = partial(_inspect, read, survey.cell_shape(psf), planes * math.prod(shape) > _COARSE_FROM)
    if not (found := [finding for finding in mapper(look, blocks[:: 3 if request.sketchy else 1]) if finding.cells]):
        return calibration
    pixels = sum(cell.pixels for finding in found for cell in finding.cells)
    trials = request.needs_solves and not noise_free and pixels >= _LEAST_PIXELS
    tuned = by_search.tuned if request.is_searched else by_rule.tuned
    return tuned(request, calibration, SampleSource(found, read, shape, psf, mapper), trials)
