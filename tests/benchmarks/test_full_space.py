"""Our dispatch against the full-space optimal power flow, which shares no code with it."""

import numpy as np
import pytest

from benchmarks.full_space import FullSpace
from feederflex.dispatch.horizon import Site
from feederflex.planning.task import Task
from tests.support.small import EVENING_KW, ieee33, two_bus
from tests.support.studies import following, hourly, street_study


def agreed(study, bus, basis="steps"):
    ours = Task.of(study, basis).solve([Site("new", bus)])
    peer = FullSpace(study, [bus], basis=basis).solve()
    assert ours.feasible and ours.objective == pytest.approx(peer.objective, rel=1e-4)
    assert ours.assessment.figures.loss_kwh == pytest.approx(peer.usage.loss_kwh, rel=2e-3)
    assert [one.kwh for one in ours.batteries] == pytest.approx(peer.kwh, rel=0.02)
    return ours.assessment.figures


def street(folder, **tables):
    evening = [following(hourly(load=np.array(EVENING_KW) / 1000))]
    return street_study(
        folder, network={"file": "street.dss", "zip": [0.2, 0.3, 0.5]}, loads=evening, **tables
    )


def test_the_peer_itself_flattens_the_day(tmp_path):
    peer = FullSpace(two_bus(tmp_path), ["2"]).solve()
    assert (peer.usage.peak_kw, *peer.kwh) == pytest.approx((1050, 1100), rel=1e-4)


@pytest.mark.parametrize("basis", ["fourier", "steps"])
def test_ieee_33(basis):
    agreed(ieee33(), "33", basis)


def test_a_binding_voltage_limit():
    assert agreed(ieee33("limits.v_min_pu=0.95"), "33").v_min_pu == pytest.approx(0.95, abs=1e-4)


def test_an_unbalanced_feeder(tmp_path):
    agreed(street(tmp_path, time={"step_minutes": 60}), "18")


def test_reactive_power_a_tariff_and_an_installed_battery(tmp_path):
    study = street(
        tmp_path,
        time={"step_minutes": 120},
        technology={"reactive": True},
        tariff={"price_per_kwh": 0.1, "periods": [{"price_per_kwh": 0.13, "hours": "16:00-20:00"}]},
        batteries=[{"name": "old", "bus": "spur", "kwh": 10, "kw": 4}],
    )
    agreed(study, "18")


def test_what_the_peer_cannot_model_is_refused(tmp_path):
    with pytest.raises(ValueError, match="modules"):
        FullSpace(two_bus(tmp_path, technology={"module_kwh": 100}), ["2"])
