import pytest

from feederflex.grid.topology import NO_PARENT, Topology
from tests.support.networks import balanced, own_case


def test_a_tree_has_parents_and_distances_by_impedance():
    topology = Topology(balanced([(0, 2, 3 + 4j), (1, 2, 10), (2, 3, 1)], ()))

    assert topology.is_radial
    assert topology.parents.tolist() == [NO_PARENT, 2, 0, 2]
    assert topology.order.tolist() == [0, 2, 1, 3]
    assert topology.distance_km is None
    assert topology.distance_pu == pytest.approx([0, 0.15, 0.05, 0.06])


def test_distance_is_from_the_nearest_source_and_not_through_an_open_switch():
    network = own_case("meshed")
    topology = Topology(network)

    assert not topology.is_radial
    expected = {"sourcebus": 0, "far": 0, "b4": 0, "b1": 3, "b2": 2, "b3": 4}
    assert dict(zip(network.buses, topology.distance_km, strict=True)) == pytest.approx(expected, abs=1e-9)


def test_transformers_side_by_side_make_no_loop():
    assert Topology(own_case("transformers")).is_radial
