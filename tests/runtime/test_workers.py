"""The pool of worker processes."""

import multiprocessing
import os
import subprocess
import sys
import time
from functools import partial

import psutil
import pytest
from builders import all_end

from pricemaker.runtime.deadline import Deadline
from pricemaker.runtime.workers import _PRELOADED, Background, Workers, kept_between_pools


def processes_of_a_pool():
    with Workers(2) as workers:
        return set(workers.map([os.getpid] * 4))


def test_workers_are_kept_between_the_pools_of_one_run_and_end_with_it():
    with kept_between_pools():
        first = processes_of_a_pool()
        processes = [psutil.Process(pid) for pid in first]
        assert os.getpid() not in first and processes_of_a_pool() == first
    assert all_end(processes)
    assert not processes_of_a_pool() & first


@pytest.mark.parametrize(("cores", "is_apart"), [(1, False), (2, True)])
def test_background_work_takes_a_kept_worker_if_there_is_a_core_for_it(cores, is_apart):
    with kept_between_pools(), Background(cores) as background:
        kept = processes_of_a_pool()
        assert (background.start(10_000, lambda: os.getpid)() in kept) == is_apart


@pytest.mark.parametrize("prepare", [lambda: int("here"), lambda: partial(int, "there")])
def test_background_work_fails_only_when_it_is_waited_for(prepare):
    with kept_between_pools(), Background(2) as background:
        processes_of_a_pool()
        wait = background.start(10_000, prepare)
        with pytest.raises(ValueError, match="here"):
            wait()


def test_background_work_that_nobody_waits_for_is_ended():
    with kept_between_pools(), Background(2) as background:
        processes = [psutil.Process(pid) for pid in processes_of_a_pool()]
        background.start(10_000, lambda: partial(time.sleep, 600))
    assert all_end(processes)


def test_a_daemon_process_does_the_work_itself(monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    assert processes_of_a_pool() == {os.getpid()}


def test_a_kept_worker_that_has_died_is_replaced():
    with kept_between_pools():
        processes = [psutil.Process(pid) for pid in processes_of_a_pool()]
        processes[0].kill()
        assert all_end(processes[:1]) and processes[0].pid not in processes_of_a_pool()


def test_a_job_that_overruns_gives_what_it_had_handed_back():
    code = "from pricemaker.runtime.workers import way_to_hand_back; import time; way_to_hand_back()(7); time.sleep(60)"
    with Workers(1) as workers:
        workers.map([int])  # so that it has started
        assert list(workers.run([("tag", partial(exec, code))], Deadline.after(0.5))) == [("tag", 7)]


def test_a_worker_searches_and_exports_without_pandas():
    code = f"import sys, pricemaker.results.export, {_PRELOADED}; print({{'pandas', 'pydantic'}} & {{*sys.modules}})"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "set()\n"
