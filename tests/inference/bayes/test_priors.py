import pytest
from scipy import stats

import hpipe
from hpipe.inference.bayes.priors import check_prior


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"rnage": stats.lognorm(1)}, "Did you mean 'range'"),
        ({"range": 3}, "not a proper"),
        ({"range": stats.norm()}, "cannot take"),
        ({"range": stats.gamma(-1)}, "not a proper"),
    ],
)
def test_bad_priors_are_refused(priors, message, source):
    with pytest.raises(hpipe.HpipeError, match=message):
        hpipe.mcmc(hpipe.Model(hpipe.Matern()), hpipe.prepare(source), priors=priors)


def test_a_prior_is_checked_by_its_name_before_there_are_data():
    for name in ("angle", "kernel[1].angle", "log_sd[sea.level]", "kernel[1].log_range[depth]"):
        assert check_prior(name, {"type": "norm", "scale": 2}).std() == 2
    for name in ("nugget", "kernel[0].range[1]", "term[0].x.variance"):
        with pytest.raises(hpipe.HpipeError, match="cannot take"):
            check_prior(name, stats.norm())
    with pytest.raises(hpipe.HpipeError, match="cannot take"):
        check_prior("power", stats.uniform(0, 3))


def test_a_correlations_prior_ends_at_minus_one():
    assert check_prior("correlation[a,b]", stats.uniform(-1, 2)).mean() == 0
    with pytest.raises(hpipe.HpipeError, match="cannot take"):
        check_prior("correlation[a,b]", stats.uniform(-2, 3))
