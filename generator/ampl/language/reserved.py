"""Names that AMPL does not let a model declare, or that the exported files need in their built-in meaning."""

_WORDS = """
    all binary by check complements contains Current default dimen div else environ exists forall if IN in Infinity
    Initial INOUT integer less LOCAL logical max min option OUT setof shell_exitcode solve_exitcode solve_message
    solve_result solve_result_num suffix sum symbolic table then union until while within
    and cross diff inter mod not or symdiff
    abs card data display end maximize minimize model param set solve subject var
"""
RESERVED = frozenset(_WORDS.split())


def is_reserved(name: str) -> bool:
    return name in RESERVED or name.startswith("_")
