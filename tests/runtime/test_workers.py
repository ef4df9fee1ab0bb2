"""The pool of worker processes."""

import os

import psutil
from builders import all_end

from pricemaker.runtime.workers import Workers, kept_between_pools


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
