import pickle

import pytest

import hpipe
from hpipe.engine.kernel.translation import JITTER
from hpipe.model.geometry import Geometry
from hpipe.model.model import parameters_of
from hpipe.model.parameters.kinds import NUGGET
from hpipe.model.parameters.names import name_of, paths_by_name, paths_meant
from hpipe.model.parameters.tree import KERNEL, Path
from tests.examples import MODEL
from tests.named import parameters, with_parameters

PLANE = Geometry(False, ("x", "y"))


def test_parameter_names():
    assert list(parameters(MODEL, PLANE)) == ["variance", "range", "nu", "nugget"]
    free = hpipe.Model(hpipe.Exponential(anisotropic=True) + hpipe.Spherical())
    names = [
        "kernel[0].variance",
        "kernel[0].range[0]",
        "kernel[0].range[1]",
        "kernel[0].angle",
        "kernel[1].variance",
        "kernel[1].range",
        "nugget",
    ]
    assert list(parameters(free, PLANE)) == names
    filled = with_parameters(free, PLANE, dict(zip(names, range(1, 8), strict=True)))
    assert filled == hpipe.Model(hpipe.Exponential(1, (2, 3), angle=4) + hpipe.Spherical(5, 6), 7)


def test_a_vector_is_set_entry_by_entry():
    tree = parameters_of(hpipe.Model(MODEL.kernel, 0.1, log_sd={"b": None, "a": 0.5}), PLANE)
    assert list(paths_by_name(tree))[-2:] == ["log_sd[a]", "log_sd[b]"]
    (free,) = tree.free
    assert tree.with_values({free.path: -1.0}).log_sd == (("a", 0.5), ("b", -1.0))


def test_a_range_knows_its_axes():
    geometry = Geometry(True, ("lon", "lat", "time"), ("time",))
    tree = parameters_of(hpipe.Model(hpipe.Exponential()), geometry)
    assert [tree[Path(KERNEL, "range", i)].axes for i in (0, 1)] == [(0, 1, 2), (3,)]


def test_the_name_of_a_field_means_all_its_entries():
    known = paths_by_name(parameters_of(hpipe.Model(hpipe.Matern(anisotropic=True)), PLANE))
    assert paths_meant("range", known) == [known["range[0]"], known["range[1]"]]
    assert paths_meant("range[1]", known) == [known["range[1]"]]
    assert paths_meant("rang", known) == []


@pytest.mark.parametrize(
    ("path", "under", "name"),
    [
        (Path(("kernel", 1, 0), "range", 2), (), "kernel[1][0].range[2]"),
        (Path(KERNEL, "correlation", ("b", "a")), (), "correlation[b,a]"),
        (Path(KERNEL, "range"), ("term", 0, "year"), "term[0].year.range"),
    ],
)
def test_deeper_paths_have_names(path, under, name):
    assert name_of(path, under) == name


def test_kinds_are_still_equal_on_a_worker():
    tree = parameters_of(MODEL, PLANE)
    assert list(pickle.loads(pickle.dumps(tree))) == list(tree)


def test_a_search_keeps_the_nugget_above_the_jitter():
    assert NUGGET.search[0] == 2 * JITTER
