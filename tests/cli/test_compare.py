import pandas as pd
import pytest

from tests.support.command import feederflex
from tests.support.interrupt import interrupted
from tests.support.peaky import MOST_KW, peaky


def test_the_table_and_the_status_when_no_method_meets_the_limits(tmp_path):
    words = ["--method", "auto", "--time-limit", "300", "--set", "limits.import_max_kw=1200"]
    done = feederflex("compare", peaky(tmp_path), *words, "--out", tmp_path, expect=1)
    table = pd.read_csv(tmp_path / "comparison.csv")
    assert list(table)[:6] == ["method", "feasible", "batteries", "kwh", "cost_per_day", "seconds"]
    (row,) = table.to_dict("records")
    assert (row["method"], row["feasible"], row["batteries"]) == ("auto", False, 1)
    assert (
        row["cost_per_day"] == pytest.approx(1600 - MOST_KW, abs=1) and "import_max_kw" in row["violations"]
    )
    assert "no battery" in done.stdout and "No method found a plan" in done.stdout


def test_ctrl_c_leaves_no_process(tmp_path):
    interrupted("Running auto", "compare", peaky(tmp_path), "--out", tmp_path, children=1)
    assert not (tmp_path / "comparison.csv").exists()
