import numpy as np
import plain_step
import pytest

from pisdask.operators.priors import sweep


@pytest.mark.parametrize("shape", [(44, 68), (20, 24, 28)])
@pytest.mark.parametrize(
    ("damping", "strength", "threshold", "stepped"),
    [(0, 0, 0, 0), (0.4, 0, 0, 1), (0, 0, 0.5, 0), (0, 0.3, 0, 0), (0.1, 0.2, 0.2, 1), (0, 0, 100, 0)],
)
def test_the_sweep_matches_its_stages_in_scipy_and_pywavelets(shape, damping, strength, threshold, stepped):
    rng = np.random.default_rng(0)
    start, gradient, step = (rng.uniform(*ends, shape).astype(np.float32) for ends in ((0.1, 4), (-1.2, 1), (0, 1)))
    free = np.pad(rng.random([n - 2 * sweep.REACH for n in shape]) < 0.9, sweep.REACH)
    fused = sweep.Sweep(start, free, step if stepped else None, damping, strength, threshold)
    prior = plain_step.Prior(damping, strength, threshold, free, step if stepped else 1)
    state = plain_step.State(start.astype(float), start.astype(float))
    for _ in range(2):  # the second one meets what the first left in the rings
        work = gradient.copy()
        fused.adapt(work)
        fused.advance(work, 0.7)
        state = plain_step.advanced(state, gradient, prior, 0.7, adapt=True)
        inner = (slice(sweep.REACH + 1, -sweep.REACH - 1),) * len(shape)
        np.testing.assert_allclose(fused.amplitude[inner], state.amplitude[inner], atol=1e-4)
        np.testing.assert_allclose(work[inner], state.ahead[inner] ** 2, atol=1e-3)
        np.testing.assert_array_equal(fused.amplitude[~free], start[~free])
        state = plain_step.State(fused.amplitude.astype(float), np.sqrt(work, dtype=float))


@pytest.mark.parametrize("shape", [(24, 36), (16, 20, 20)])
@pytest.mark.parametrize(("width", "most"), [(1, 30), (64, 0.02)], ids=["step", "ramp"])
def test_a_straight_edge_of_a_billion_photons_is_kept(shape, width, most):
    """Its covariance is singular and huge, the worst case for an inverse in single precision."""
    start = (1 + 3e4 * np.clip((sum(np.indices(shape)) - sum(shape) // 2) / width + 0.5, 0, 1)).astype(np.float32)
    fused = sweep.Sweep(start, np.pad(np.ones([n - 10 for n in shape], bool), 5), None, 0, 0.02, 0)
    fused.adapt(np.zeros_like(start))
    fused.advance(np.zeros_like(start), 0)
    np.testing.assert_allclose(fused.amplitude, start, atol=most)
