"""What a stored data set answers, through the public interface alone."""

from pathlib import Path

import numpy as np

import hpipe

FORMATS = Path(__file__).parents[1] / "formats"


def answers(store, model, targets):
    """Return arrays by name, for the paths of a store and a model, and a table of targets."""
    obs, model = hpipe.open(store), hpipe.Model.load(model)
    value, gradient = hpipe.loglik(model, obs, gradient=True)
    kriged = hpipe.krige(model, obs, targets).compute()
    left_out = hpipe.cross_validate(model, obs).compute()
    found = {
        "loglik": value,
        "restricted": hpipe.loglik(model, obs, reml=True),
        "prediction": kriged.prediction,
        "sd": kriged.sd,
        "draws": hpipe.simulate(model, targets, given=obs, draws=2, seed=7),
        "left-out prediction": left_out.prediction.values.ravel()[::23],
        "left-out sd": left_out.sd.values.ravel()[::23],
    }
    found |= {f"gradient in {name}": slope for name, slope in gradient.items()}
    return {name: np.asarray(one) for name, one in found.items()}
