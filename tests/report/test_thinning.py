import numpy as np
import pytest
from fields import P, poisson
from tuned import camera_of

from pisdask.model.view import View
from pisdask.report.crops import thinned


@pytest.mark.parametrize(
    "counts", [poisson(np.full((300, 300), 4.0)), 2.25 + camera_of(poisson(np.full((300, 300), 4.0))) / 2.5 - 40]
)
def test_thinning_gives_uncorrelated_halves(counts):
    fit, rest = thinned(View.plain(counts.astype(np.float32), P, 1))
    assert abs(np.corrcoef(fit.counts.ravel(), rest.ravel())[0, 1]) < 0.015
    assert fit.counts.var() == pytest.approx(fit.counts.mean(), rel=0.03)
