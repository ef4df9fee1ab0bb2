"""How long the evaluator takes to read a model, as a share of GLPK's time in the same run.

python benchmarks/reading.py [CASE ...]
"""

import sys
import time

import pandas as pd
from glpk_reader import differences, read_by_glpk

import pricemaker as pm
from pricemaker.ampl.evaluator.limits import file_of
from pricemaker.ampl.scripts.reading import Source, model_of, run

RUNS = 5


def read(model, data=None):
    """Return the matrix of a script, read as any market in AMPL is."""
    source = Source(file_of("model.mod", model), data=[file_of("data.dat", data)] if data else [])
    return model_of(source, run(source, None), None).generated(None).matrix


def quickest(reader, files):
    times = []
    for _ in range(RUNS):
        started = time.perf_counter()
        matrix = reader(files["model.mod"], files["data.dat"])
        times.append(time.perf_counter() - started)
    return min(times), matrix


def repeated(case, times):
    """Return the case with each table that has periods repeated."""

    def longer(table):
        if "period" not in table or table["period"].isna().all():
            return table
        timed, others = table[table["period"].notna()], table[table["period"].isna()]
        return pd.concat([others, *(timed.assign(period=timed["period"] + k * case.periods) for k in range(times))])

    tables = {name: longer(getattr(case, name)) for name in ("supply", "demand", "availability", "interconnectors")}
    return case.replace(periods=times * case.periods, **tables)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["rts24-ramps", "rts73"]:
        files = pm.render(name, form="market")
        (ours, matrix), (theirs, other) = (quickest(reader, files) for reader in (read, read_by_glpk))
        assert not differences(matrix, other)
        longer, _ = quickest(read, pm.render(repeated(pm.load_case(name), 10), form="market"))
        print(
            f"{name}: {matrix.a.shape[0]:,} by {matrix.a.shape[1]:,} in {ours:.2f} s, {ours / theirs:.2f} of GLPK's "
            f"time. Ten times the periods take {longer / ours:.1f} times as long."
        )
