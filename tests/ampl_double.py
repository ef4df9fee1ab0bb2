"""A stand-in for `amplpy.AMPL`. Each call must fit the real signature, and values come in amplpy's own DataFrame.

It solves with the embedded translator, so it shows that the engine drives amplpy coherently, not that AMPL agrees.
"""

import inspect
from pathlib import Path

import amplpy

from pricemaker.engines import highs
from pricemaker.engines.deadline import Deadline
from pricemaker.engines.translator import translate
from pricemaker.rendering.forms import Problem
from pricemaker.rendering.library import Rendered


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
        if not self._values:
            return amplpy.DataFrame(index=["index0"], columns=[f"{self._name}.val"])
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
        self.sessions = []


def double_for(script):
    @held_to(REAL_AMPL)
    class Double:
        def __init__(self):
            self.options, self.starts, self.closed = {}, {}, False
            self._texts, self._code, self._values, self._slopes, self._scalars = [], -1, {}, {}, {}
            script.sessions.append(self)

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
            self._code = 0
            if self._texts:
                self._solve_the_files()
                self._code = script.code or 0
                if script.warning:
                    self._handler.warning(RuntimeError(script.warning))
            return "log" if return_output else None

        def _solve_the_files(self):
            matrix = translate(Problem("", Rendered(self._texts[0], (), ()), self._texts[1]))
            if matrix.maximise:
                result = highs.solve_mip(matrix, 1e-6, Deadline())
                x, self._scalars = result.x, {"profit": matrix.objective(result.x)}
                self._scalars |= {"profit.bestbound": result.bound} if script.reports_bound else {}
            else:
                lp = highs.LinearProgram(matrix)
                lp.solve()
                x, self._slopes = lp.x, matrix.row_values(lp.duals)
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
            assert f"subject to {name}" in self._texts[0]
            return Entity(name, self._slopes.get(name, {}), None)

        def close(self):
            self.closed = True

    return Double


REAL_AMPL = amplpy.AMPL
