"""A model in plain words, and its parameters as a table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from hpipe.inference.fitting.summary import units_of
from hpipe.model import printing
from hpipe.model.geometry import Geometry
from hpipe.model.kernels.terms import Term
from hpipe.model.model import Model, parameters_of
from hpipe.model.parameters.kinds import Unit
from hpipe.model.parameters.names import name_of
from hpipe.model.parameters.tree import Parameter
from hpipe.store.manifest import Manifest

HEADS = ("parameter", "value", "standard error", "meaning")
_NAMES = {"matern": "Matérn", "gneiting": "Gneiting", "wendland": "Wendland", "fic": "FIC"}
_LAWS = {"poisson": "Poisson", "tweedie": "Tweedie", "student-t": "Student's t"}
_MEANINGS = {
    "variance": "the variance of the field",
    "range": "how far values stay alike",
    "time_range": "how long values stay alike",
    "nu": "smoothness: 0.5 is rough, 2.5 is smooth",
    "nugget": "the variance of the noise",
    "angle": "the direction of the first range",
    "period": "the length of a cycle",
    "interaction": "how much space and time interact",
    "correlation": "between the variables' fields",
    "nugget_correlation": "between the variables' noise",
    "mean": "a coefficient of the mean",
    "bias": "how much higher it reads than the first instrument",
}


def listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def in_words(model: Model, manifest: Manifest, record: dict[str, Any] | None) -> str:
    """Return some sentences on a model. `record` is that of its fit, if it was fitted."""
    header, record = manifest.header, record or {}
    kernel = " plus ".join(" times ".join(map(_named, one._factors)) for one in model.kernel.terms)
    mean = f"a {model.mean} mean" if isinstance(model.mean, str) else f"a mean of {model.mean:g}"
    extras = [term.name for term in header.terms] + ["cycles in time"] * bool(model.cycles)
    mean += f" (and terms for {listed(extras)})" * bool(extras)
    how = "was fitted" if record else "was given"
    said = [f"{'An' if kernel[0] in 'aeiou' else 'A'} {kernel} covariance with {mean} {how}."]
    if "best" in record:
        count, score = len(record["comparison"]) - 1, record["choose"].upper()
        said.append(f"It is “{record['best']}”, the best of {count} models by {score}.")
    if not record.get("converged", True):
        said.append("The fit did not converge.")
    if model.transform:
        said.append(f"It describes the {model._choices['transform'].name} transform of the values.")
    elif law := model._law:
        said.append(f"Given the field, each value follows a {_LAWS.get(law.name, law.name)} law.")
    return " ".join([*said, *_scales(model, manifest), *_kinds(model, manifest, record)])


def _named(factor: Term) -> str:
    name = factor._name or type(factor).__name__.lower()
    return _NAMES.get(name, name.replace("-", " "))


def _scales(model: Model, manifest: Manifest) -> list[str]:
    geometry, units = manifest.header.geometry, units_of(model, manifest)[0]
    known = [one for one in parameters_of(model, geometry) if one.value is not None]
    ranges = [
        f"{printing.figure(float(f'{one.value:.3g}'))} {units.get(name_of(one.path), '')}".strip()
        for one in known
        if one.kind.unit is Unit.EXTENT
    ]
    said = [f"Its range{'s are' if ranges[1:] else ' is'} {listed(ranges)}."] * bool(ranges)
    if varying := [one.path.field.replace("log_sd", "variance") for one in model._variations]:
        names = list(dict.fromkeys(varying))
        said.append(f"The {listed(names)} var{'y' if names[1:] else 'ies'} from place to place.")
    elif isinstance(model.nugget, float) and model.nugget and not model._law:
        variances: list[Any] = [term.variance for term in model.kernel.terms]
        if all(isinstance(one, float) for one in variances):
            share = model.nugget / (model.nugget + sum(variances))
            words = f"{share:.0%}" if share >= 0.01 else "under 1%"
            said.append(f"Noise makes up {words} of the variance.")
    return said


def _kinds(model: Model, manifest: Manifest, record: dict[str, Any]) -> list[str]:
    kinds, units = manifest.header.geometry.kinds, units_of(model, manifest)[1]
    said = [f"It covers {listed(kinds.variables)} together."] * bool(kinds.variables)
    for name in kinds.instruments[1:]:
        if found := record.get("estimates", {}).get(key := f"bias[{name}]"):
            size = f"{found[0].lstrip('-')} ± {found[1]} {units.get(key, '')}".strip()
            side = "lower" if found[0].startswith("-") else "higher"
            said.append(f"“{name}” reads {size} {side} than “{kinds.instruments[0]}”.")
    return said


def parameter_rows(
    model: Model, manifest: Manifest, estimates: dict[str, list[str]]
) -> list[tuple[str, ...]]:
    """Return a row under HEADS for each parameter, given or estimated, and each coefficient."""
    geometry, (units, of_means) = manifest.header.geometry, units_of(model, manifest)
    parameters = {name_of(one.path): one for one in parameters_of(model, geometry)}
    rows: list[tuple[str, ...]] = []
    for name in dict.fromkeys([*parameters, *estimates]):
        one = parameters.get(name)
        if name in estimates:
            value, error = estimates[name]
        elif one and one.value is not None:
            value, error = printing.short(one.value), "given"
        else:
            continue
        value = f"{value} {(units | of_means).get(name, '')}".strip()
        error = {"nan": "none", "inf": "unbounded"}.get(error, error)
        meaning = _meaning(one, model, geometry) if one else _MEANINGS[name.partition("[")[0]]
        if name in ("mean", *(f"mean[{variable}]" for variable in geometry.kinds.variables)):
            meaning = "the overall level" + ", on the latent scale" * bool(model._choices)
        rows.append((name, value, error, meaning))
    return rows


def _meaning(parameter: Parameter, model: Model, geometry: Geometry) -> str:
    meaning = _MEANINGS.get(parameter.path.field, "")
    if parameter.path.owner in (("family",), ("transform",)):
        return f"of the {parameter.path.owner[0]}"
    axes = printing.axes_of(parameter, geometry)
    if parameter.kind.unit is Unit.EXTENT and len(axes) < len(geometry.axes):
        is_turned = any(factor.angle for one in model.kernel.terms for factor in one._factors)
        meaning += "" if is_turned and axes[0] not in geometry.times else f" along {listed(axes)}"
    if parameter.kind.unit is Unit.VARIANCE and model._choices:
        meaning += ", on the latent scale"
    if any(one.path == parameter.path._replace(entry=None) for one in model._variations):
        meaning += ": its typical value"
    return meaning
