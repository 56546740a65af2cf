"""Choose the model of heaton.toml by holding out cloud-sized blocks of the training cells.

python workflows/heaton_choice.py satellite_train.nc
"""

import sys

import pandas as pd

import hpipe
from hpipe import Exponential, Matern, Model

#: 32 cells, which puts held-out cells about as far from data as those under the clouds are.
BLOCK = 0.3

FINE, STREAKS = Matern(nu=1.5, anisotropic=True), Exponential(anisotropic=True)
KERNELS = {
    "exponential": Exponential(),
    "turned Matérn": Matern(anisotropic=True),
    "two scales": Matern(nu=1.5) + Exponential(),
    "two turned scales": FINE + STREAKS,
    "three scales": FINE + STREAKS + Exponential(),
    "three turned scales": FINE + STREAKS + FINE,
}

if __name__ == "__main__":
    obs, rows = hpipe.prepare(sys.argv[1], geometry="plane"), {}
    for name in sys.argv[2:] or KERNELS:
        fit = hpipe.fit(Model(KERNELS[name], mean="linear"), obs)
        held_out = hpipe.scores(hpipe.cross_validate(fit.model, obs, blocks=BLOCK, folds=5))
        rows[name] = {"loglik": fit.loglik, **held_out}
        print(name, fit, sep="\n", flush=True)
    print(pd.DataFrame(rows).T.round(3).to_string())
