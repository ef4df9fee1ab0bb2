"""GLPK's MathProg translator: AMPL text in, matrix out."""

import ctypes
import os
import re
import tempfile
import threading
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import swiglpk
from scipy import sparse

from ...errors import ModelTextError
from ...market.matrix import Matrix
from ..rendering.forms import DATA_FILE, MODEL_FILE, Problem
from .scaling import in_given_units, in_working_units

glpk = swiglpk._swiglpk  # the same functions without their Python wrappers, which take as long again
_GLPK_STATE = threading.Lock()
_NO_BOUND = 1e300  # Infinity is the largest double there, and a share of it is no limit either


@lru_cache(maxsize=2)  # a step that has just looked at a problem often hands it to an engine
def translate(problem: Problem) -> Matrix:
    with _GLPK_STATE, tempfile.TemporaryDirectory(prefix="pricemaker-") as folder:
        model, data = Path(folder, MODEL_FILE), Path(folder, DATA_FILE)
        model.write_bytes(problem.model.encode())
        data.write_bytes(problem.data.encode())
        glpk.glp_term_out(glpk.GLP_OFF)
        matrix = _translate(str(model), str(data))
        if matrix is None:
            raise problem.explain(_repeat_for_message(str(model), str(data), Path(folder, "log")))
        return in_given_units(matrix, dict(problem.units)) if problem.units else in_working_units(matrix, problem.scale)


def _translate(model: str, data: str) -> Matrix | None:
    workspace, lp = glpk.glp_mpl_alloc_wksp(), glpk.glp_create_prob()
    try:
        if (
            glpk.glp_mpl_read_model(workspace, model, 1)
            or glpk.glp_mpl_read_data(workspace, data)
            or glpk.glp_mpl_generate(workspace, None)
        ):
            return None
        glpk.glp_mpl_build_prob(workspace, lp)
        return _read_matrix(lp)
    finally:
        glpk.glp_mpl_free_wksp(workspace)
        glpk.glp_delete_prob(lp)


def _repeat_for_message(model: str, data: str, log: Path) -> ModelTextError:
    """GLPK only prints its errors, from C, so catch them at the file descriptor."""
    saved = os.dup(1)
    with log.open("wb") as stream:
        os.dup2(stream.fileno(), 1)
        try:
            glpk.glp_term_out(glpk.GLP_ON)
            _translate(model, data)
        finally:
            glpk.glp_term_out(glpk.GLP_OFF)
            os.dup2(saved, 1)
            os.close(saved)
    text = log.read_text(errors="replace")
    faults = re.findall(rf"({MODEL_FILE}|{DATA_FILE}):(\d+): (?!warning)(.*)", text)
    file, line, cause = faults[0] if faults else (MODEL_FILE, 0, "the translator gave no reason")
    if cause.startswith("no value for"):
        cause += ". Give it in the case, as a param_ column or under [parameters]"
    if "floating-point overflow" in cause:
        cause = (
            "this computes with Infinity. Give the limit a value, or leave it out where it has none, with an indexing "
            "such as {k in 1..1: most < Infinity}"
        )
    return ModelTextError(file, int(line), cause)


def _view(array: Any, c_type: Any, size: int) -> Any:
    # Reading a SWIG array element by element would take longer than the translation.
    return (c_type * size).from_address(int(array.this))


def _read_matrix(lp: Any) -> Matrix:
    columns = range(1, glpk.glp_get_num_cols(lp) + 1)
    # The objective is also listed as a free row.
    rows = [i for i in range(1, glpk.glp_get_num_rows(lp) + 1) if glpk.glp_get_row_type(lp, i) != glpk.GLP_FR]
    size = len(columns) + 1
    index_array, value_array = swiglpk.intArray(size), swiglpk.doubleArray(size)
    index_view, value_view = _view(index_array, ctypes.c_int, size), _view(value_array, ctypes.c_double, size)
    index_pointer, value_pointer = index_array.cast(), value_array.cast()
    starts, indices, entries = [0], [], []
    for i in rows:
        end = glpk.glp_get_mat_row(lp, i, index_pointer, value_pointer) + 1
        indices += index_view[1:end]
        entries += value_view[1:end]
        starts.append(len(indices))

    def bounds(get: Any, items: Any) -> Any:
        values = np.array([get(lp, item) for item in items], dtype=float)
        return np.where(np.abs(values) > _NO_BOUND, np.copysign(np.inf, values), values)

    return Matrix(
        maximise=glpk.glp_get_obj_dir(lp) == glpk.GLP_MAX,
        cost=np.array([glpk.glp_get_obj_coef(lp, j) for j in columns], dtype=float),
        offset=glpk.glp_get_obj_coef(lp, 0),
        a=sparse.csr_array(
            (np.array(entries, dtype=float), np.array(indices, dtype=np.int32) - 1, np.array(starts, dtype=np.int32)),
            shape=(len(rows), len(columns)),
        ),
        row_low=bounds(glpk.glp_get_row_lb, rows),
        row_high=bounds(glpk.glp_get_row_ub, rows),
        low=bounds(glpk.glp_get_col_lb, columns),
        high=bounds(glpk.glp_get_col_ub, columns),
        integer=np.array([glpk.glp_get_col_kind(lp, j) != glpk.GLP_CV for j in columns], dtype=bool),
        column_names=np.array([glpk.glp_get_col_name(lp, j) for j in columns], dtype=object),
        row_names=np.array([glpk.glp_get_row_name(lp, i) for i in rows], dtype=object),
    )
