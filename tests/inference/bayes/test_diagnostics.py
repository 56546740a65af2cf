import arviz
import numpy as np
import pytest

from hpipe.inference.bayes.diagnostics import effective_size, r_hat


def test_diagnostics_agree_with_arviz(rng):
    chains = np.cumsum(rng.standard_normal((4, 500)), axis=1) * 0.05 + rng.standard_normal((4, 500))
    assert r_hat(chains) == pytest.approx(arviz.rhat(chains), rel=1e-6)
    smooth = np.apply_along_axis(np.convolve, 1, rng.standard_normal((4, 2000)), np.ones(8))
    assert effective_size(smooth) == pytest.approx(arviz.ess(smooth), rel=0.05)
