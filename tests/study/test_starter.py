import re

import pytest

from feederflex.study.loading import load_study
from feederflex.study.starter import SHAPE_FILE, init
from tests.support.command import feederflex
from tests.support.studies import refusals, street


def test_the_study_runs_as_written_and_moves_with_its_network(tmp_path):
    home = tmp_path / "Bob's feeder é"
    home.mkdir()

    done = feederflex("init", street(home), "--out", home / "new")

    assert "synthetic" in done.stderr
    assert "breaks no limit" in done.stdout
    study = load_study(home.rename(tmp_path / "moved") / "new" / "study.toml")
    load_kw = study.design_days()[0].power_kva.real.sum(axis=1)
    assert load_kw.max() == pytest.approx(40)
    assert load_kw.min() < 20


def test_the_commented_keys_are_valid_too(tmp_path):
    path = init(street(tmp_path), tmp_path).path
    for name in ("feeder_head.csv", "pv.csv"):
        (tmp_path / name).write_text(
            "time,x\n" + "".join(f"2021-03-01 {h:02}:00,{h + 1}\n" for h in range(24))
        )

    path.write_text(re.sub(r"(?m)^# (?=\[\[|\w+ = )", "", path.read_text()))

    study = load_study(path)
    assert study.profiles.allocation is not None
    assert (len(study.generator_groups), len(study.candidates)) == (1, 1)


def test_nothing_is_overwritten_unless_forced(tmp_path):
    (tmp_path / "study.toml").write_text("mine")

    assert "--force" in refusals(init, street(tmp_path), tmp_path)[""]
    assert (tmp_path / "study.toml").read_text() == "mine"
    assert "[network]" in init(street(tmp_path), tmp_path, force=True).path.read_text()


def test_own_shapes_are_kept_and_broken_limits_are_listed(tmp_path):
    extra = "New Loadshape.heavy npts=2 interval=12 mult=[1 15]\nEdit Load.House2 daily=heavy"

    written = init(street(tmp_path, extra), tmp_path)

    assert not (tmp_path / SHAPE_FILE).exists()
    assert re.search(r"# - v_min_pu = 0.9 is broken for 12 h.*spur", written.path.read_text())
