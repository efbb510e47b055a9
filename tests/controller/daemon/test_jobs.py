import threading

from feederflex.controller.daemon.jobs import Jobs
from tests.support.servers import wait_until


def test_a_hung_or_failing_job_is_reported_and_holds_up_no_other():
    faults, runs, release = set(), [], threading.Event()
    jobs = Jobs(lambda job, fault, error: faults.add((job, fault, type(error))), faults.add)
    jobs.add("hung", release.wait, 0.02)
    jobs.add("slow", release.wait, 0.02, patient=True)
    jobs.add("failing", lambda: 1 / 0, 0.02, patient=True)
    jobs.add("sound", lambda: runs.append(1), 0.02, patient=True)
    jobs.start()
    try:
        wait_until(lambda: len(runs) > 10 and len(faults) >= 2)
    finally:
        jobs.stop()
        release.set()
    assert faults == {("hung", "overlapped", type(None)), ("failing", "failed", ZeroDivisionError)}
