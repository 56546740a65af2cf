import warnings

import numpy as np
import pytest

import hpipe
from tests.examples import MODEL

OVER = {"range": [0.1, 0.2, 0.4], "nugget": [0.01, 0.1]}


def test_a_stopped_sweep_repeats_nothing_and_is_never_stale(source, tmp_path, passes):
    obs, passes["limit"] = hpipe.prepare(source), 4
    with pytest.raises(KeyboardInterrupt):
        hpipe.sweep(MODEL, obs, over=OVER, store=tmp_path / "sweep")
    passes["limit"], kept = np.inf, len(list((tmp_path / "sweep").iterdir())) - 1
    found = hpipe.sweep(MODEL, obs, over=OVER, store=tmp_path / "sweep")
    assert kept == 4 and passes["done"] == 6
    assert found.equals(hpipe.sweep(MODEL, obs, over=OVER))
    other = hpipe.prepare((source[0], 2 * source[1]))
    assert hpipe.sweep([MODEL], other, store=tmp_path / "sweep").loglik[0] == hpipe.loglik(
        MODEL, other
    )
    for path in (tmp_path / "sweep").glob("[0-9a-f]*.json"):
        path.write_text(path.read_text().replace('"logdet": -', '"logdet": '))
    assert hpipe.sweep(MODEL, obs, over=OVER, store=tmp_path / "sweep").equals(found)
    with pytest.raises(hpipe.HpipeError, match="left as it is"):
        hpipe.sweep([MODEL], obs, store=tmp_path)


def test_fits_and_chains_resume(source, tmp_path, passes):
    obs, model = hpipe.prepare(source), hpipe.Model(hpipe.Matern(nu=0.8), 0.05)
    for name, run in {
        "fit": lambda store: hpipe.fit(model, obs, store=store).estimates,
        "mcmc": lambda store: hpipe.mcmc(
            model, obs, draws=9, warmup=3, seed=1, store=store
        ).to_dict(),
    }.items():
        with warnings.catch_warnings(action="ignore"):
            passes.update(done=0, limit=np.inf)
            expected, whole = run(tmp_path / f"whole-{name}"), passes["done"]
            passes.update(done=0, limit=whole // 2)
            with pytest.raises(KeyboardInterrupt):
                run(tmp_path / name)
            passes["limit"] = np.inf
            assert run(tmp_path / name) == expected and passes["done"] == whole
