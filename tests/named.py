"""A model's parameters by the names that users know."""

from hpipe.model.model import parameters_of
from hpipe.model.parameters.names import by_name, paths_by_name


def parameters(model, geometry):
    return by_name(parameters_of(model, geometry).values)


def with_parameters(model, geometry, values):
    tree = parameters_of(model, geometry)
    paths = paths_by_name(tree)
    return tree.with_values({paths[name]: value for name, value in values.items()})
