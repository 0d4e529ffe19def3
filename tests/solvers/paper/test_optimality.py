"""The paper's methods against SciPy's optimisers, on problems small enough to write as matrices."""

from dataclasses import replace

import numpy as np
import pytest
from fields import poisson, texture
from scipy import ndimage, optimize, sparse

from pisdask.model.view import View
from pisdask.solvers.loop import METHODS, begin, iterate
from pisdask.solvers.method import Weights
from pisdask.solvers.paper import rltv
from pisdask.solvers.paper.step_size import ALPHA, search_mu

PSF = np.array([[0.02, 0.08, 0.0], [0.05, 0.65, 0.12], [0.01, 0.04, 0.03]])
COUNTS = poisson(texture((7, 8), 80, seed=3) + 20)
WEIGHT = np.ones_like(COUNTS)
WEIGHT[2, 3] = 0
G = COUNTS[WEIGHT > 0].astype(float)


def started(method, weights, background=15.0, weight=WEIGHT, **options):
    recipe = replace(METHODS[method].default, method=method, **options)
    return begin(replace(View.plain(COUNTS, PSF, background), weight=weight), recipe, weights)


def matrix(state, synthesise, size):
    """From unknowns to the good pixels, by direct convolution."""
    images = (synthesise(atom).astype(float) for atom in np.eye(size, dtype=np.float32))
    good = state.problem.weight > 0
    return sparse.csr_array(np.array([ndimage.convolve(image, PSF)[good] for image in images]).T)


def likelihood(mean, counts=G):
    mean = np.maximum(mean, 1e-6)
    return np.sum(mean - counts * np.log(mean)), 1 - counts / mean


def squares(mean):
    return np.sum((mean - G) ** 2) / 2, mean - G


def anscombe(mean):
    root, data = np.sqrt(np.maximum(mean, 0) + 3 / 8), np.sqrt(G + 3 / 8)
    return 2 * np.sum((root - data) ** 2), 2 * (root - data) / root


def least(function, start, lowest=0, steps=20000):
    options = {"maxiter": steps, "maxfun": 10**5, "ftol": 1e-15, "gtol": 1e-8}
    return optimize.minimize(function, start, jac=True, bounds=optimize.Bounds(lowest), options=options)


def optimum(a, term, gammas, power, background, free=False):
    """Over the positive and negative parts of the coefficients, in which the penalty is smooth."""
    n = a.shape[1]

    def function(x):
        parts = x[:-1].reshape(2, n)
        value, slope = term(a @ (parts[0] - parts[1]) + background + free * x[-1])
        gradient = np.outer([1, -1], a.T @ slope) + gammas * power * parts ** (power - 1)
        return value + np.sum(gammas * parts**power), np.append(gradient, free * slope.sum())

    best = least(function, np.zeros(2 * n + 1), np.append(np.zeros(2 * n), -np.inf))
    return best.fun, a @ (best.x[:n] - best.x[n:-1]) + background + free * best.x[-1]


@pytest.mark.parametrize(("power", "gamma"), [(1, 0.1), (1.5, 0.02), (2, 0.003)])
@pytest.mark.parametrize(("frame", "free"), [("pixel", True), ("undecimated-haar", False), ("db2", True)])
def test_classic_pis_descends_to_the_optimum(power, gamma, frame, free):
    state = started("pis-classic", Weights(gamma), frame=frame, levels=1, power=power, fit_background=free)
    a = matrix(state, state.frame.synthesise, state.coefficients.size)
    values = []
    for _ in range(400):
        c = state.step() or state.coefficients.astype(float)
        value, slope = likelihood(a @ c + 15 + state.constant)
        values.append(value + gamma * np.sum(np.abs(c) ** power))
    assert np.diff(values).max() < 1e-4 < values[0] - values[-1]
    assert state.objective() == pytest.approx(values[-1], abs=1e-2)
    gradient = a.T @ slope
    residual = np.abs(gradient + gamma * power * np.abs(c) ** (power - 1) * np.sign(c))
    assert np.where(c == 0, np.abs(gradient) - gamma * (power == 1), residual).max() < 0.03 * gamma
    assert not free or abs(slope.mean()) < 1e-3
    best, mean = optimum(a, likelihood, gamma, power, 15, free)
    assert values[-1] == pytest.approx(best, abs=2e-2)
    np.testing.assert_allclose(state.prediction()[WEIGHT > 0], mean, rtol=3e-3)


@pytest.mark.parametrize("weight", [WEIGHT, 400 * WEIGHT], ids=["walks down", "walks up"])
def test_algorithm_1_gives_the_smallest_acceptable_mu(weight):
    state = started("pis-classic", Weights(0.1), 0, weight, frame="pixel")
    a, exposure = matrix(state, state.frame.synthesise, state.coefficients.size), weight.max()
    steps = []
    for _ in range(6):
        c, mean = state.coefficients.astype(float), state.mean[weight > 0]
        counts, acceptable = state.counts[weight > 0], []
        for mu in ALPHA ** np.arange(-60.0, 60):
            moved = c + a.T @ (counts / mean - exposure) / mu
            step = np.sign(moved) * np.maximum(np.abs(moved) - 0.1 / mu, 0) - c
            ratio = 1 + a @ step / mean
            if ratio.min() > 0 and mu * step @ step >= 2 * np.sum(counts * (ratio - 1 - np.log(ratio))):
                acceptable.append(mu)
        from_one, _ = search_mu(state.trials(), state.excess, 1.0)
        state.step()
        assert state.mu == pytest.approx(min(acceptable)) == from_one
        steps.append(state.mu)
    assert max(steps) > 1.1 if exposure > 1 else min(steps) < 0.9


def test_algorithm_1_ends_when_the_step_changes_nothing():
    state = iterate(started("pis-classic", Weights(1e3), frame="pixel"), 5)
    assert not state.coefficients.any()
    assert search_mu(state.trials(), state.excess, 1.0) == (1.0, None)


@pytest.mark.parametrize("mu", [1e-4, 0.5])
def test_a_fixed_mu_is_kept_unless_it_would_not_descend(mu):
    history = []
    state = iterate(started("pis-classic", Weights(0.1, mu=mu), frame="pixel"), 5, history)
    assert np.diff(history).max() < 0
    assert (state.mu == mu) == (mu == 0.5)


def test_gis_reaches_the_optimum():
    state = iterate(started("gis", Weights(2.0), frame="pixel", fit_background=True), 1500)
    best, mean = optimum(matrix(state, state.frame.synthesise, state.coefficients.size), squares, 2.0, 1, 15, True)
    assert state.objective() == pytest.approx(best, rel=1e-4)
    np.testing.assert_allclose(state.prediction()[WEIGHT > 0], mean, rtol=2e-3)


@pytest.mark.parametrize("background", [0, 30], ids=["positivity idle", "positivity binding"])
@pytest.mark.parametrize(("method", "term"), [("vstsr", anscombe), ("spiral", likelihood)])
def test_the_constrained_methods_reach_the_optimum(method, term, background):
    state = iterate(started(method, Weights(0.05, mu=0.05), background, frame="pixel"), 600)
    state = state.cycles[0] if method == "spiral" else state
    a = matrix(state, state.frame.synthesise, state.coefficients.size)

    def function(f):
        value, slope = term(a @ f + background)
        return value + 0.05 * f.sum(), a.T @ slope + 0.05

    best = least(function, np.full(a.shape[1], 10.0))
    np.testing.assert_allclose(state.prediction()[WEIGHT > 0], a @ best.x + background, rtol=5e-3)


def test_vstsr_reaches_the_optimum_in_its_frame():
    state = iterate(started("vstsr", Weights(0.1, mu=0.05), 0, frame="haar", levels=1), 1000)
    shape, frame = state.problem.shape, state.frame
    a = matrix(state, lambda atom: atom.reshape(shape), np.prod(shape))
    details = sparse.csr_array([frame.analyse(e.reshape(shape))[: frame.details] for e in np.eye(a.shape[1])]).T

    def function(f):
        (value, slope), c = anscombe(a @ f), details @ f
        return value + 0.1 * np.hypot(c, 0.02).sum(), a.T @ slope + 0.1 * details.T @ (c / np.hypot(c, 0.02))

    best = least(function, np.full(a.shape[1], 20.0), np.where(state.problem.free, 0, -np.inf).ravel(), 2000)
    # The corners depend on pixels that the data hardly see, and those settle slowly.
    assert np.quantile(np.abs(state.prediction()[WEIGHT > 0] / (a @ best.x) - 1), 0.7) < 1e-2


def test_spiral_averages_the_optima_of_its_shifts():
    state = iterate(started("spiral", Weights(0.05), 0, levels=1, cycles=4), 200)
    means = [
        optimum(matrix(cycle, cycle.frame.synthesise, cycle.coefficients.size), likelihood, 0.05, 1, 0)[1]
        for cycle in state.cycles
    ]
    assert min(np.abs(means[0] - other).max() for other in means[1:]) > 0.5
    np.testing.assert_allclose(state.prediction()[WEIGHT > 0], np.mean(means, 0), rtol=1e-2)


def total_variation(f, softening, where):
    down, right = np.roll(f, -1, 0) - f, np.roll(f, -1, 1) - f
    size = np.sqrt(down**2 + right**2 + softening**2)
    down, right = where * down / size, where * right / size
    return np.sum(where * size), np.roll(down, 1, 0) - down + np.roll(right, 1, 1) - right


def test_pidsplit_reaches_the_optimum():
    state = iterate(started("pidsplit", Weights(0.05, mu=0.01)), 1500)
    shape = state.problem.shape
    a = matrix(state, lambda atom: atom.reshape(shape), np.prod(shape))

    def function(f):
        value, slope = likelihood(a @ f + state.problem.background[state.problem.weight > 0])
        variation, pull = total_variation(f.reshape(shape), 2e-3, state.problem.free)
        return value + 0.05 * variation, a.T @ slope + 0.05 * pull.ravel()

    best = least(function, np.full(a.shape[1], 20.0))
    assert state.objective() == pytest.approx(best.fun, abs=2e-2)
    np.testing.assert_allclose(state.image(), state.problem.with_background(best.x.reshape(shape)), rtol=1e-2)


def test_rltv_ends_where_its_objective_is_stationary():
    state = iterate(started("rltv", Weights(0.002), 0, np.ones_like(WEIGHT)), 3000)
    f, inner = state.image().astype(float), np.s_[2:-2, 2:-2]
    gradient = ndimage.correlate(1 - COUNTS / ndimage.convolve(f, PSF), PSF)
    pull = 0.002 * total_variation(f, rltv.SOFTENING, 1)[1]
    assert np.abs(gradient + pull)[inner].max() < 0.02 * np.abs(pull[inner]).max()
