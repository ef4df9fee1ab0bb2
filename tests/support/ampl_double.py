"""A stand-in for `amplpy.AMPL`. Each call must fit the real signature, and values come in amplpy's own DataFrame.

It solves with the embedded evaluator, so it shows that the engine drives amplpy coherently, not that AMPL agrees.
Like AMPL, it can run as a child in a process group of its own, and holds the interpreter's lock while that works.
"""

import ctypes
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import amplpy

from pricemaker.ampl.rendering.forms import Problem
from pricemaker.ampl.rendering.library import Rendered
from pricemaker.engines import highs
from pricemaker.engines.translator import translate
from pricemaker.runtime.deadline import Deadline


def held_to(real):
    def hold(double):
        for name, method in list(vars(double).items()):
            if not name.startswith("_") and inspect.isfunction(method):
                setattr(double, name, _checked(method, inspect.signature(getattr(real, name))))
            elif not name.startswith("_"):
                getattr(real, name)
        return double

    return hold


def _checked(method, signature):
    def call(*args, **kwargs):
        signature.bind(*args, **kwargs)
        return method(*args, **kwargs)

    return call


@held_to(amplpy.Variable)
class Entity:
    def __init__(self, name, values, starts):
        self._name, self._values, self._starts = name, values, starts

    def get_values(self, suffixes=None):
        assert self._values, "what amplpy returns for an empty set is not documented"
        width = len(next(iter(self._values)))
        index = [(f"index{i}", [key[i] for key in self._values]) for i in range(width)]
        return amplpy.DataFrame(index=index, columns=[(f"{self._name}.val", list(self._values.values()))])

    def set_values(self, data):
        self._starts[self._name] = data

    def set_value(self, value):
        self._starts[self._name] = value


class Script:
    """What the double is to do, and what was done to it."""

    def __init__(self):
        self.solvers, self.code, self.message, self.reports_bound = {"highs"}, None, "", True
        self.error = self.warning = None
        self.refuses = None  # an option that no solver knows
        self.sessions = []
        self.pid_file = None  # if set, there is a child process, and a solve lasts until that is stopped


def double_for(script):
    @held_to(REAL_AMPL)
    class Double:
        def __init__(self):
            self.options, self.starts, self.closed = {}, {}, False
            self._texts, self._code, self._values, self._slopes, self._scalars = [], -1, {}, {}, {}
            script.sessions.append(self)
            self._child = script.pid_file and subprocess.Popen(
                [sys.executable, "-c", "import time; time.sleep(100)"], process_group=0, stderr=subprocess.DEVNULL
            )

        def set_error_handler(self, error_handler):
            assert isinstance(error_handler, amplpy.ErrorHandler)
            self._handler = error_handler

        def eval(self, statements):
            assert "end;" not in statements

        def read(self, filename):
            self._texts.append(Path(filename).read_text(encoding="utf-8"))
            if script.error:
                self._handler.error(script.error(filename))

        def read_data(self, filename):
            self._texts.append(Path(filename).read_text(encoding="utf-8"))

        def set_option(self, name, value):
            assert type(value) in (bool, int, float, str)
            self.options[name] = value

        def solve(self, problem="", solver="", verbose=True, return_output=False):
            if solver not in script.solvers:
                self._handler.error(RuntimeError(f"Cannot invoke {solver}: no such program."))
                return None
            if script.refuses and script.refuses in self.options.get(f"{solver}_options", ""):
                self._code = -1
                return None
            self._code = 0
            if self._texts and self._child:
                Path(script.pid_file).write_text(f"{self._child.pid} {os.getpid()}")
                while ctypes.PyDLL(None).waitpid(self._child.pid, None, 0) < 0:  # PyDLL keeps the lock
                    pass
                raise RuntimeError("AMPL has ended.")
            if self._texts:
                self._solve_the_files(solver)
                self._code = script.code or 0
            return f"log\n{script.warning or ''}\nend" if return_output else None

        def _solve_the_files(self, solver):
            matrix = translate(Problem("", Rendered(self._texts[0], (), ()), self._texts[1]))
            if matrix.maximise:  # a market that maximises welfare comes here too, and gets no duals
                result = highs.solve_mip(matrix, 1e-6, Deadline())
                x, self._scalars = result.x, {"profit": matrix.objective(result.x)}
                self._scalars |= (
                    {"profit.bestbound": result.bound * matrix.integer.any()} if script.reports_bound else {}
                )
            else:
                lp = highs.LinearProgram(matrix)
                lp.solve()
                x, self._slopes = lp.x, matrix.row_values(lp.duals * (solver != "scip"))
            self._values = matrix.values(x)

        @property
        def solve_result_num(self):
            return self._code

        def get_value(self, scalar_expression):
            if scalar_expression not in (known := self._scalars | {"solve_message": script.message}):
                raise RuntimeError(f"Bad suffix in {scalar_expression}")
            return known[scalar_expression]

        def get_variable(self, name):
            assert f"var {name}" in self._texts[0]
            return Entity(name, self._values.get(name, {}), self.starts)

        def get_constraint(self, name):
            assert re.search(rf"(subject to|s\.t\.) {name}\b", self._texts[0])
            return Entity(name, self._slopes.get(name, {}), None)

        def close(self):
            self.closed = True
            if self._child:
                self._child.kill()
                self._child.wait()

    return Double


REAL_AMPL = amplpy.AMPL
