import numpy as np
import pytest
import pywt
from scipy import optimize

from pisdask.operators.priors import differences, frames
from pisdask.operators.priors.shrinkage import PositiveShrinkage, shrunk


def noise(shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


@pytest.mark.parametrize("name", ["pixel", "undecimated-haar", "haar", "db3", "sym4"])
@pytest.mark.parametrize("shape", [(16, 24), (8, 8, 16)])
def test_a_frame_is_tight_and_passes_the_dot_test(name, shape):
    frame, image = frames.make_frame(name, 3, shape, (5,) * len(shape)), noise(shape)
    analysed = frame.analyse(image)
    other = noise(analysed.shape, 1)
    np.testing.assert_allclose(frame.synthesise(analysed), image, atol=1e-5)
    assert np.vdot(analysed, other) == pytest.approx(np.vdot(image, frame.synthesise(other)), abs=1e-3)
    assert analysed.size == image.size * frames.redundancy(name, 3, len(shape))
    np.testing.assert_array_equal(image, noise(shape))


def test_the_undecimated_frame_is_that_of_pywavelets():
    image = noise((48, 64))
    coarse, *levels = pywt.swtn(image, "haar", 4, norm=True, trim_approx=True)
    expected = [*(level[band] for level in reversed(levels) for band in ("ad", "da", "dd")), coarse]
    ours = frames.UndecimatedHaar(image.shape, 4).analyse(image).reshape(13, *image.shape)
    np.testing.assert_allclose(ours[:, :32, :48], np.array(expected)[:, :32, :48], atol=1e-5)


@pytest.mark.parametrize("power", [1, 1.01, 1.3, 1.5, 1.99, 2])
def test_shrinkage_minimises_its_objective(power):
    values = np.array([-900, -2, -0.5, 0, 1e-3, 0.69, 0.71, 40], np.float32)
    for value, found in zip(values.tolist(), shrunk(values / 2, values, 0.5, 0.7, power), strict=True):
        best = optimize.minimize_scalar(
            lambda x, v=value: (x - v) ** 2 / 2 + 0.7 * abs(x) ** power, bounds=(-1e3, 1e3), options={"xatol": 1e-7}
        )
        assert found == pytest.approx(best.x, abs=1e-4, rel=1e-5)


def test_positive_shrinkage_solves_its_quadratic_programme():
    frame, target = frames.make_frame("haar", 2, (4, 4), (0, 0)), 3 * noise(16)
    matrix = np.array([frame.synthesise(atom).ravel() for atom in np.eye(16, dtype=np.float32)], float).T
    shrinkage = PositiveShrinkage(frame, 16, np.ones((4, 4), bool))
    for _ in range(200):
        found = shrinkage(target, target, 1.0, 0.5)
        assert (matrix @ found).min() > -1e-5
    split = np.hstack([np.eye(16), -np.eye(16)])
    best = optimize.minimize(
        lambda x: np.sum((split @ x - 2 * target) ** 2) / 2 + 0.5 * x.sum(),
        np.zeros(32),
        bounds=[(0, None)] * 32,
        constraints=optimize.LinearConstraint(matrix @ split, 0),
        tol=1e-10,
    )
    np.testing.assert_allclose(found, split @ best.x, atol=2e-3)


def test_divergence_is_the_negative_adjoint_of_the_gradient():
    image, field = noise((5, 6, 7)), noise((3, 5, 6, 7), 1)
    there = np.vdot(differences.gradient(image), field)
    assert -np.vdot(image, differences.divergence(field)) == pytest.approx(there, rel=1e-4)
    filtered = np.fft.irfftn(np.fft.rfftn(image) * differences.spectrum(image.shape), image.shape, (0, 1, 2))
    np.testing.assert_allclose(filtered, -differences.divergence(differences.gradient(image)), atol=1e-4)
