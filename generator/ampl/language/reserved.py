"""Names that AMPL does not let a model declare, or that the exported files need in their built-in meaning."""

_WORDS = """
    all binary by check complements contains Current default dimen div else environ exists forall if IN in Infinity
    Initial INOUT integer less LOCAL logical max min option OUT setof shell_exitcode solve_exitcode solve_message
    solve_result solve_result_num suffix sum symbolic table then union until while within
    and cross diff inter mod not or symdiff
    abs card data display end maximize minimize model param set solve subject var
"""
_REDECLARABLE = """
    arc node subj to from obj coeff cover net_in net_out to_come ordered circular reversed interval prod product for
    repeat break continue xor call cd close commands delete drop exit expand fix include let load objective print printf
    problem purge quit read redeclare reload remove reset restore shell show snapshot solexpand solution unfix unload
    update write xref alias arity ceil char ctime date exp first floor gsub ichar indexarity last length log log10 match
    member next nextw num num0 ord ord0 precision prev prevw round sprintf sqrt sub substr time trunc sin cos tan asin
    acos atan atan2 sinh cosh tanh asinh acosh atanh alldiff atleast atmost count exactly numberof
"""
RESERVED = frozenset(_WORDS.split())


def is_reserved(name: str) -> bool:
    return name in RESERVED or name.startswith("_")


def has_a_meaning(name: str) -> bool:
    """Return whether AMPL knows this word, so that a name which is made up should not be it."""
    return is_reserved(name) or name in _REDECLARABLE.split()
