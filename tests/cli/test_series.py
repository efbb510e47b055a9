from tests.support.command import feederflex
from tests.support.series_files import saved


def test_prints_utc_and_kw_with_gaps_empty(tmp_path):
    text = "Zeit;=A1;b\n15.01.2024 00:15;0,5;1\n15.01.2024 00:30;1;1\n15.01.2024 01:00;0;1\n"
    options = "--zone", "Europe/Berlin", "--stamps", "end", "--unit", "kWh", "--column", "=a1"
    done = feederflex("series", saved(tmp_path, text), *options)
    assert done.stdout.splitlines() == [
        "time,'=A1",
        "2024-01-14T23:00:00+00:00,2",
        "2024-01-14T23:15:00+00:00,4",
        "2024-01-14T23:30:00+00:00,",
        "2024-01-14T23:45:00+00:00,0",
    ]
    assert "decimal comma" in done.stderr
    assert "kWh per interval, converted to kW" in done.stderr


def test_a_file_with_no_stamps_needs_the_option_that_the_message_names(tmp_path):
    path = saved(tmp_path, "1.5\n2.5\n3.5\n")
    assert "--row-minutes" in feederflex("series", path, expect=2).stderr
    done = feederflex("series", path, "--row-minutes", 720)
    assert done.stdout == "time,column 1\n00:00:00,1.5\n12:00:00,2.5\n24:00:00,3.5\n"
