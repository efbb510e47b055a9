"""The lower bound against enumeration of exact solves, and against closed forms."""

import itertools

import numpy as np
import pandapower as pp
import pytest

from feederflex.dispatch.horizon import Site
from feederflex.planning import bound
from feederflex.planning.bound import lower_bound_per_day, proven_bound
from feederflex.planning.planner import plan
from feederflex.planning.task import NotApplicable, Task
from feederflex.study.loading import load_study
from tests.support.small import EVENING_KW, ieee33, two_bus
from tests.support.studies import following, hourly, street_study

SUN = hourly(pv=np.clip(np.sin((np.arange(24) - 6) * np.pi / 12), 0, None))
FARM = {"name": "farm", "bus": "3", "kw": 3000, "profile": {"file": SUN, "unit": "pu"}}
TARIFF = {"price_per_kwh": 0.1, "periods": [{"price_per_kwh": 0.2, "hours": "16:00-20:00"}]}


def fork(*more_lines, zip=(0.3, 0.3, 0.4), **tables):
    """A line that forks at bus 1, with an evening peak at both ends."""
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 11)
    pp.create_ext_grid(net, 0)
    for one, other, km in ((0, 1, 3), (1, 2, 2), (1, 3, 6), *more_lines):
        pp.create_line_from_parameters(net, one, other, km, 0.4, 0.3, 10, 0.3)
    pp.create_loads(net, [2, 3], [1.0, 0.7], [0.3, 0.3])
    content = {
        "network": {"zip": zip},
        "time": {"step_minutes": 120},
        "loads": [following(hourly(load=np.array(EVENING_KW) / 1000))],
    }
    return load_study(content | tables, network=net)


def least_by_enumeration(task):
    sizes = range(task.study.settings.plan.max_batteries + 1)
    choices = (buses for size in sizes for buses in itertools.combinations(task.study.candidates, size))
    solved = [task.solve([Site(f"at {bus}", bus) for bus in buses]) for buses in choices]
    return min(one.assessment.figures.cost_per_day for one in solved if one.feasible)


STUDIES = {
    "plain": {},
    "two, with a voltage cost": {
        "plan": {"max_batteries": 2},
        "objective": {"services": ["loss", "voltage", "peak"], "voltage_per_pu_hour": 20},
    },
    "worn out by cycles": {"technology": {"cycle_life": 1500}},
    "a binding voltage limit": {"limits": {"v_min_pu": 0.952}, "objective": {"services": ["loss"]}},
    "reactive power": {"technology": {"reactive": True}},
    "a tariff and a budget": {"tariff": TARIFF, "plan": {"budget": 200_000}},
    "a site's price": {"technology": {"cost_per_site": 200_000}},
    "a site too dear to build": {"technology": {"cost_per_site": 5e6}},
    "an installed battery": {"batteries": [{"name": "old", "bus": "2", "kwh": 800, "kw": 300}]},
    "curtailment": {"generators": [FARM | {"curtail_per_kwh": 0.05}], "limits": {"v_max_pu": 1.03}},
    "areas": {"plan": {"areas": [[1, 2], [3]]}, "technology": {"module_kwh": 1}},
}


@pytest.mark.parametrize("tables", STUDIES.values(), ids=STUDIES)
def test_it_lies_a_little_below_every_plan(tables):
    task = Task.of(fork(**tables))
    least = least_by_enumeration(task)
    assert 0.95 * least < proven_bound(task) <= least


def test_it_is_tight_for_one_site_and_loads_of_constant_power():
    task = Task.of(fork(zip=(0, 0, 1), plan={"candidates": [3]}))
    least = least_by_enumeration(task)
    assert least * (1 - 1e-4) < proven_bound(task) <= least < task.baseline.objective


def test_a_free_battery_flattens_the_day(tmp_path):
    flat = 200 / 365 * np.mean(EVENING_KW)
    assert flat * (1 - 1e-4) < proven_bound(Task.of(two_bus(tmp_path))) <= flat * (1 + 1e-6)


def test_the_default_plan_of_ieee_33_is_proven_within_one_percent():
    found = plan(ieee33(), "auto")
    assert 0 < found.gap_percent < 1 and "no_lower_bound" not in found.details
    assert found.as_dict()["lower_bound_per_day"] == found.lower_bound_per_day


@pytest.mark.parametrize(
    ("lines", "tables", "reason"),
    [
        ([(2, 3, 4)], {}, "radial"),
        ([], {"objective": {"weighting": "normalised"}}, "normalised"),
        ([], {"objective": {"hosting_per_kw_year": 10}, "generators": [FARM]}, "added generation"),
        ([], {"limits": {"import_max_kw": 500}}, "no plan meets"),
    ],
)
def test_there_is_none_where_nothing_is_proven(lines, tables, reason):
    task = Task.of(fork(*lines, **tables))
    assert lower_bound_per_day(task) is None
    with pytest.raises(NotApplicable, match=reason):
        proven_bound(task)


@pytest.mark.parametrize(("name", "value"), [("MOST_BUS_STEPS", 10), ("MOST_SECONDS", 1e-9)])
def test_there_is_none_past_the_limits_on_effort(monkeypatch, name, value):
    monkeypatch.setattr(bound, name, value)
    assert lower_bound_per_day(Task.of(fork())) is None


def test_the_models_own_cap_on_current_never_props_it_up(tmp_path):
    study = two_bus(tmp_path, objective={"services": []}, tariff=TARIFF, plan={"max_kw": 50_000})
    with pytest.raises(NotApplicable, match="ten times"):
        proven_bound(Task.of(study))


def test_a_plan_says_why_it_has_none(tmp_path):
    street = street_study(tmp_path, time={"step_minutes": 240}, loads=[following(hourly(load=np.ones(24)))])
    for study, reason in ((street, "balanced"), (fork((2, 3, 4)), "radial")):
        found = plan(study, "auto")
        assert found.lower_bound_per_day is None and reason in found.details["no_lower_bound"]
