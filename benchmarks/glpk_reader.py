"""GLPK's MathProg translator, as an independent reader of the AMPL that it shares with pricemaker's evaluator."""

import ctypes
import re
import tempfile
from pathlib import Path

import numpy as np
import swiglpk
from scipy import sparse

from pricemaker.market.matrix import Matrix

glpk = swiglpk._swiglpk  # the same functions without their Python wrappers, which take as long again


def read_by_glpk(model, data=""):
    """Return the matrix of these texts, with plain names, or None if GLPK refuses them."""
    glpk.glp_term_out(glpk.GLP_OFF)
    workspace, lp = glpk.glp_mpl_alloc_wksp(), glpk.glp_create_prob()
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "model.mod"), Path(folder, "data.dat")
        for path, text in zip(paths, (model, data), strict=True):
            path.write_text(text, encoding="utf-8")
        failed = (
            glpk.glp_mpl_read_model(workspace, str(paths[0]), int(bool(data)))
            or (data and glpk.glp_mpl_read_data(workspace, str(paths[1])))
            or glpk.glp_mpl_generate(workspace, None)
        )
    if not failed:
        glpk.glp_mpl_build_prob(workspace, lp)
    matrix = None if failed else _matrix(lp)
    glpk.glp_mpl_free_wksp(workspace)
    glpk.glp_delete_prob(lp)
    return matrix


def _matrix(lp):
    columns = range(1, glpk.glp_get_num_cols(lp) + 1)
    rows = [i for i in range(1, glpk.glp_get_num_rows(lp) + 1) if glpk.glp_get_row_type(lp, i) != glpk.GLP_FR]
    size = len(columns) + 1
    index_array, value_array = swiglpk.intArray(size), swiglpk.doubleArray(size)
    # Reading a SWIG array element by element would take longer than the translation.
    index_view = (ctypes.c_int * size).from_address(int(index_array.this))
    value_view = (ctypes.c_double * size).from_address(int(value_array.this))
    pointers, starts, indices, entries = (index_array.cast(), value_array.cast()), [0], [], []
    for i in rows:
        end = glpk.glp_get_mat_row(lp, i, *pointers) + 1
        indices += index_view[1:end]
        entries += value_view[1:end]
        starts.append(len(indices))

    def bounds(get, items):
        values = np.array([get(lp, item) for item in items], dtype=float)
        return np.where(np.abs(values) > 1e300, np.copysign(np.inf, values), values)

    return Matrix(
        maximise=glpk.glp_get_obj_dir(lp) == glpk.GLP_MAX,
        cost=np.array([glpk.glp_get_obj_coef(lp, j) for j in columns], dtype=float),
        offset=glpk.glp_get_obj_coef(lp, 0),
        a=sparse.csr_array((np.array(entries, float), np.array(indices, int) - 1, starts), (len(rows), len(columns))),
        row_low=bounds(glpk.glp_get_row_lb, rows),
        row_high=bounds(glpk.glp_get_row_ub, rows),
        low=bounds(glpk.glp_get_col_lb, columns),
        high=bounds(glpk.glp_get_col_ub, columns),
        integer=np.array([glpk.glp_get_col_kind(lp, j) != glpk.GLP_CV for j in columns], dtype=bool),
        column_names=np.array([glpk.glp_get_col_name(lp, j) for j in columns], dtype=object),
        row_names=np.array([glpk.glp_get_row_name(lp, i) for i in rows], dtype=object),
    )


def differences(ours, theirs):
    """Name the parts in which two matrices differ. GLPK has no column for a variable that stands in no row."""
    ours = ours.with_columns(np.flatnonzero((abs(ours.a).sum(axis=0) > 0) | (ours.cost != 0)))
    theirs = theirs.with_columns(np.flatnonzero((abs(theirs.a).sum(axis=0) > 0) | (theirs.cost != 0)))
    ours, theirs = (m.with_rows(_order(m.row_names)).with_columns(_order(m.column_names)) for m in (ours, theirs))
    for names in ("row_names", "column_names"):
        if list(map(_plain, getattr(ours, names))) != list(map(_plain, getattr(theirs, names))):
            return [names]
    parts = ("maximise", "cost", "offset", "row_low", "row_high", "low", "high", "integer")
    found = [part for part in parts if not np.allclose(getattr(ours, part), getattr(theirs, part), 1e-11, 1e-11)]
    misses = (abs(ours.a - theirs.a) - 1e-11 * abs(theirs.a)).data
    return found + (["a"] if (misses > 1e-11).any() else [])


def _plain(name):
    """GLPK writes a number with 15 digits."""
    return re.sub(r"(?<=[\[,])-?\d+\.\d{10,}(?=[\],])", lambda number: f"{float(number[0]):.15g}", name)


def _order(names):
    return np.array(sorted(range(len(names)), key=lambda at: _plain(names[at])), dtype=int)
