"""Read other people's models as they are, and compare each with GLPK's matrix where GLPK reads it too.

    python benchmarks/public_models.py FILE ...

A model is given the `.dat` file of the same name, if there is one and the model has no data of its own.
"""

import re
import sys
import tempfile
from collections import Counter
from contextlib import chdir
from pathlib import Path

from glpk_reader import differences, read_by_glpk

from pricemaker.ampl.evaluator.limits import file_at
from pricemaker.ampl.scripts.reading import Source, check_convex, model_of, run
from pricemaker.engines.highs import solve_mip
from pricemaker.engines.optima import program_for
from pricemaker.errors import PricemakerError
from pricemaker.runtime.deadline import Deadline

SECONDS = 2  # for each optimum


def optimum(matrix):
    if matrix.integer.any() and matrix.hessian is None:
        found = solve_mip(matrix, 0, Deadline.after(SECONDS))
        return f"{matrix.objective(found.x):.10g}" if found.status == "optimal" else found.status
    if matrix.integer.any() or (matrix.hessian is not None and matrix.maximise):
        return "not solved"
    return (
        f"{matrix.objective(lp.x):.10g}"
        if (lp := program_for(matrix, deadline=Deadline.after(SECONDS))).solve()
        else "none"
    )


def tried(path):
    """Return how a model was checked, and its size and optimum or what stopped it."""
    script, beside = file_at(path), path.with_suffix(".dat")
    data = [file_at(beside)] if beside.is_file() and not re.search(r"^\s*data?\b", script.text, re.M) else []
    source = Source(script, path.parent, data, solve=1 if path.suffix == ".run" else None)
    try:
        model = model_of(source, run(source, None), None)
        found = model.generated(None)
        check_convex(model, matrix := found.linear(in_the_objective=False))
    except PricemakerError as error:
        return "refused", str(error)
    with tempfile.TemporaryDirectory() as folder, chdir(folder):  # GLPK does write a model's files
        theirs = read_by_glpk(script.text, data[0].text if data else "")
    outcome = "read" if theirs is None else "differs from GLPK" if differences(matrix, theirs) else "as in GLPK"
    return outcome, f"{matrix.a.shape}, optimum {'of an MPEC' if found.pairs else optimum(matrix)}"


if __name__ == "__main__":
    counts = Counter()
    for name in sys.argv[1:]:
        outcome, details = tried(Path(name).resolve())
        counts[outcome] += 1
        print(f"{Path(name).name}: {outcome}: {details}", flush=True)
    print(dict(counts))
