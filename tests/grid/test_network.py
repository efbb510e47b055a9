from dataclasses import replace

import pytest

from feederflex.grid.network import GROUND
from tests.support.networks import balanced, own_case


def test_buses_are_found_in_any_case_by_alias_and_by_number():
    network = replace(
        balanced([(0, 1, 1), (1, 2, 1)], ()), buses=("Head", "7", "Mill"), aliases={"Old": "Mill"}
    )

    assert [network.bus(name) for name in ("HEAD", 7, " old ")] == ["Head", "7", "Mill"]
    assert network.source_buses == {"Head"}
    with pytest.raises(KeyError, match="did you mean 'Mill'"):
        network.bus("mil")


def test_ports_use_the_neutral_the_earth_or_another_phase():
    network = own_case("transformers")
    home, works, spur = map(network.bus_nodes, ("home", "works", "b3"))

    assert network.port("home", "B") == ((home["b"], home["n"]),)
    assert network.port("b3") == ((spur["b"], GROUND),)
    assert network.port("works") == tuple((works[start], works[end]) for start, end in ("ab", "bc", "ca"))
    assert network.port_base_v(network.port("works", "ac")) == pytest.approx(480)
    assert network.unearthed_buses == {"works"}
    with pytest.raises(KeyError, match="has phases 'b'"):
        network.port("b3", "a")
