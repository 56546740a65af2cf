import pytest

import hpipe
from tests import oracle
from tests.examples import MODEL, SEPARATORS


def test_accuracy_reports_the_true_loss_on_small_data(rng):
    sites = rng.random((1500, 2))
    y = oracle.draw(MODEL, sites, rng)
    table = hpipe.accuracy(MODEL, hpipe.prepare((sites, y), method="chen-stein"))
    exact = oracle.dense(MODEL, sites, y).loglik()
    for method in table.index:
        lost = exact - hpipe.loglik(MODEL, hpipe.prepare((sites, y), method=method))
        assert table.lost[method] == pytest.approx(lost, abs=1e-5)
    assert table.prediction["precise"] < table.prediction["fast"] < 0.3
    assert list(table.index[table.in_use]) == ["chen-stein"]


def test_accuracy_samples_subtrees(rng):
    sites = rng.random((1200, 2))
    table = hpipe.accuracy(
        MODEL, hpipe.prepare((sites, oracle.draw(MODEL, sites, rng)), method=SEPARATORS)
    )
    assert (table.stderr >= 0).all() and table.lost.abs().max() < 30 and table.in_use.sum() == 1
