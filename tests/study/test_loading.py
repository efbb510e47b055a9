import hashlib
import pickle
import shutil

import numpy as np
import pytest

from feederflex.study.loading import load_study
from tests.support.paths import EXAMPLES
from tests.support.studies import following, hourly, refusals, street, street_study

STUDY = """\
[network]
file = "net/street.dss"  # café

[[batteries]]
name = "b1"
bus = "18"
kwh = 20
kw = 10

[[loads]]
match = "house*"
profile = { file = "net/table.csv", unit = "kW", row_minutes = 720 }
"""


@pytest.fixture
def write(tmp_path):
    (tmp_path / "net").mkdir()
    street(tmp_path / "net")
    (tmp_path / "net" / "table.csv").write_text("house2,house1\n1,2\n3,5\n")

    def written(text=STUDY, encoding="utf-8"):
        (tmp_path / "study.toml").write_bytes(text.encode(encoding))
        return tmp_path / "study.toml"

    return written


@pytest.mark.parametrize(
    ("old", "new", "encoding"),
    [
        ("", "", "utf-8-sig"),
        ("\n", "\r\n", "utf-16"),
        ("\n", "\r\n", "cp1252"),
        ("net/", "net\\", "utf-8"),
        ("net/", "net\\\\", "utf-8"),
        ("net/", ".\\NET\\..\\Net\\", "utf-8"),
        ('"net/table.csv"', "'net\\TABLE.CSV'", "utf-8"),
        ('"18"', "18", "utf-8"),
        ("house*", "Load.HOUSE?", "utf-8"),
    ],
)
def test_a_study_is_read_however_it_was_saved(write, old, new, encoding):
    study = load_study(write(STUDY.replace(old, new), encoding))

    assert (study.batteries[0].bus, study.batteries[0].phases) == ("18", "abc")
    assert study.design_days()[0].power_kva[[0, -1]].real.tolist() == [[30, 2, 1], [30, 5, 3]]


def test_every_problem_is_reported_at_once(write):
    text = STUDY.replace('bus = "18"', 'bus = "midd"').replace("kwh = 20", "kwh = -1")
    text = text.replace("house*", "hose1").replace("table.csv", "tabel.csv").replace("unit =", "units =")
    text += """
[limit]
[time]
zone = "London"
step_minutes = 7
[technology]
cost_per_kwh = true
charge_windows = ["late"]
v_max_pu = 1.05
[plan]
candidates = ["nowhere*"]
[[batteries]]
name = "B1"
bus = "spur"
phases = "a"
kwh = 1
kW = 1
[[generators]]
name = "pv"
bus = "mid"
profile = { file = "net/table.csv", column = "sun", unit = "pu", row_minutes = 720 }
[[ratings]]
match = "cable"
amps = 100
"""
    found = refusals(load_study, write(text))

    expected = {
        "limit": 'did you mean "limits"',
        "time.zone": "Europe/London",
        "time.step_minutes": "do not divide a day",
        "technology.cost_per_kwh": "must be a number",
        "technology.charge_windows": "22:00-06:00",
        "technology.v_max_pu": "limits.v_max_pu",
        "plan.candidates": "matches no bus",
        "batteries.0.kwh": "greater than 0",
        "batteries.0.bus": "mid",
        "batteries.1.name": "batteries.0",
        "batteries.1.bus": 'has phases "b"',
        "batteries.1.kW": 'did you mean "kw"',
        "loads.0.match": 'did you mean "house1"',
        "loads.0.profile": 'did you mean "table.csv"',
        "loads.0.profile.units": 'did you mean "unit"',
        "generators.0.profile": "sun",
        "ratings.0.match": "matches no line",
    }
    assert found.keys() == expected.keys()
    for place, words in expected.items():
        assert words in found[place], place


def test_profiles_are_checked_even_when_the_network_is_missing(write):
    found = refusals(load_study, write(STUDY.replace("net/", "C:\\data\\")))

    assert found.keys() == {"network.file", "loads.0.profile"}
    assert "Windows drive" in found["network.file"]


@pytest.mark.parametrize(
    ("line", "hint"),
    [("kw = 1,5", "decimal point"), ("kw = 10 kW", "without a unit"), ("kw = “10”", "straight quotes")],
)
def test_broken_toml_gets_its_line_and_a_remedy(write, line, hint):
    ((place, cause),) = refusals(load_study, write(STUDY.replace("kw = 10", line))).items()

    assert place.startswith("line 8")
    assert hint in cause


@pytest.mark.parametrize("value", [None, 3, "text", True, [], [3], [[]], {"x": {}}, [{"profile": 3}], [None]])
def test_tables_of_the_wrong_shape_are_refused_cleanly(tmp_path, value):
    names = ["time", "limits", "loads", "generators", "batteries", "ratings", "tariff", "plan", "technology"]

    found = refusals(street_study, tmp_path, **dict.fromkeys(names, value))

    assert any(place.startswith("time") for place in found)


def test_overrides_reach_into_tables_and_arrays(write):
    overrides = [
        "time.zone=Europe/Berlin",
        "limits.v_max_pu = 1.04",
        'objective.services=["peak"]',
        "loads.0.profile.scale=2",
        "loads[0].profile.file=net\\table.csv",
        "batteries.b1.bus=MID",
        'batteries.1={name="b2", bus="spur", kwh=5, kw=2}',
    ]
    study = load_study(write(), overrides)

    assert (study.zone, study.settings.limits.v_max_pu) == ("Europe/Berlin", 1.04)
    assert study.settings.objective.services == ("peak",)
    assert [(battery.bus, battery.phases) for battery in study.batteries] == [("mid", "abc"), ("spur", "b")]
    assert study.design_days()[0].power_kva[0].real.tolist() == [30, 4, 2]
    assert "limits.v_max_pu" not in study.defaults
    assert study.defaults["limits.v_min_pu"] == 0.9


def test_bad_overrides_are_named(write):
    overrides = ["limits", "loads.5.match=x", "network.file.x=1", "plan.candidates=[a]", "limits.v_max=1"]

    found = refusals(load_study, write(), overrides)

    assert found.keys() == {f"--set {override}" for override in overrides[:4]} | {"limits.v_max"}
    assert "v_max_pu" in found["limits.v_max"]


def test_candidates_and_areas(tmp_path):
    assert street_study(tmp_path).candidates == ("head", "mid", "18", "spur")
    assert street_study(tmp_path, plan={"candidates": ["SP*", 18]}).candidates == ("18", "spur")
    study = street_study(tmp_path, plan={"candidates": ["*d", 18], "areas": [["M*", "spur"], [18]]})
    assert (study.candidates, study.areas) == (("mid", "18"), (("mid",), ("18",)))
    assert "plan.areas.0" in refusals(study.revised, plan={"areas": [["spur"]]})


def test_a_loaded_study_needs_no_files(write, tmp_path):
    path = write()
    study = load_study(path)
    assert study.input_hashes[str(path)] == hashlib.sha256(path.read_bytes()).hexdigest()
    assert {name.rpartition("/")[2] for name in study.input_hashes} == {
        "study.toml",
        "street.dss",
        "table.csv",
    }
    loss_kw = study.powerflow.solve(study.design_days()[0].power_kva).loss_kw
    shutil.rmtree(tmp_path / "net")

    copy = pickle.loads(pickle.dumps(study))

    assert copy.powerflow.solve(copy.design_days()[0].power_kva).loss_kw == pytest.approx(loss_kw)
    assert len(copy.revised(time={"step_minutes": 60}).design_days()[0]) == 24


def test_revising_merges_keys_and_keeps_the_power_flow():
    study = load_study(EXAMPLES / "ieee33" / "study.toml")
    powerflow = study.powerflow

    revised = study.revised(
        objective={"services": ["loss"]}, batteries=[{"name": 1, "bus": 7, "kwh": 2, "kw": 1}]
    )

    assert (revised.settings.objective.services, revised.settings.objective.loss_per_kwh) == (
        ("loss",),
        0.284,
    )
    assert revised.batteries[0].bus == "7"
    assert revised.powerflow is powerflow
    assert study.batteries == ()
    assert "batteries.0.bus" in refusals(study.revised, batteries=[{"name": 1, "bus": 70, "kwh": 2, "kw": 1}])


def test_a_pandapower_net_and_a_frame_are_taken_directly():
    import pandapower as pp

    net = pp.create_empty_network()
    first, second = pp.create_buses(net, 2, vn_kv=20)
    pp.create_ext_grid(net, first)
    pp.create_line_from_parameters(net, first, second, 5, 0.4, 0.3, 10, 0.3)
    pp.create_load(net, second, p_mw=1.0, q_mvar=0.5, scaling=0.5)
    pp.runpp(net, numba=False)
    tables = {"loads": [following(hourly(load=np.full(24, 500)), "kW")]}

    study = load_study(tables, network=net)

    solved = study.powerflow.solve(study.day("2021-03-01").power_kva)
    assert solved.source_kw == pytest.approx(1000 * net.res_ext_grid.p_mw[0], rel=1e-6)


def test_a_day_too_large_to_hold_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("feederflex.study.loading.MOST_VALUES_A_DAY", 1000)

    assert "longer step" in refusals(street_study, tmp_path, time={"step_minutes": 1})["time.step_minutes"]
