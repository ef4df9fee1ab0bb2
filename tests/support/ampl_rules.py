"""Where AMPL is stricter than MathProg, or reads the same text differently."""

import re

RESERVED = set(
    re.findall(
        r"\w+",
        """all binary by check complements contains Current default dimen div else environ exists forall if IN in
        Infinity Initial INOUT integer less LOCAL logical max min option OUT setof shell_exitcode solve_exitcode
        solve_message solve_result solve_result_num suffix sum symbolic table then union until while within
        set param var arc node minimize maximize subject subj to from obj coeff cover net_in net_out to_come ordered
        circular reversed interval prod product for repeat break continue xor
        call cd close commands data delete display drop end exit expand fix include let load model objective print
        printf problem purge quit read redeclare reload remove reset restore shell show snapshot solexpand solution
        solve unfix unload update write xref
        abs alias arity card ceil char ctime date exp first floor gsub ichar indexarity last length log log10 match
        member next nextw num num0 ord ord0 precision prev prevw round sprintf sqrt sub substr time trunc
        sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh
        Beta Cauchy Exponential Gamma Irand224 Normal Normal01 Poisson Uniform Uniform01
        alldiff atleast atmost count exactly numberof""",
    )
)
DUMMIES = re.compile(r"(?:^|,)\s*(\([\w,]+\)|\w+) in ")


def _dummies(indexing):
    plain = re.sub(r"\[[^]]*\]", "", indexing).partition(":")[0]
    return [name for group in DUMMIES.findall(plain) for name in re.findall(r"\w+", group)]


def faults(model, data, run):
    code = re.sub("#.*", "", model)
    statements = [" ".join(text.split()) for text in code.split(";")]
    names = re.findall(r"(?:^|;)\s*(?:set|param|var|subject to|maximize|minimize) (\w+)", code)
    found = [f"reserved name {name}" for name in names if name in RESERVED or name.startswith("_")]
    found += [f"{name} is declared twice" for name in set(names) if names.count(name) > 1]
    for text in statements + run.split(";"):
        own = re.match(r"(?:set|param|var|subject to) \w+ \{([^}]*)\}", text)
        outer, body = (_dummies(own[1]), text[own.end() :]) if own else ([], text)
        inner = [name for indexing in re.findall(r"\{([^}]*)\}", body) for name in _dummies(indexing)]
        found += [f"dummy {name} is a name" for name in outer + inner if name in names or name in RESERVED]
        found += [f"dummy {name} is taken, so it slices" for name in inner if name in outer]
        if re.match(r"(set|param|var) \w+( \{[^}]*\})? =", text):
            found.append("= where := is meant")
        if re.match(r"check ?\{[^}]*\} ?[^ :]", text):
            found.append("check without a colon")
        if re.search(r"(?<!\()\bif\b", text):
            found.append("if without parentheses")
        if text.startswith("subject to") and re.search(r", ?[<>=]", body):
            found.append("comma before a relation")
    found += ["not one objective"] * (len(re.findall(r"\b(?:maximize|minimize)\b", code)) != 1)
    found += ["end is not last"] * (statements[-2:] != ["end", ""] or statements.count("end") > 1)
    bare = re.sub(r"'(?:[^'\n]|'')*'|#.*", " ", data)
    words = re.findall(r"[^\s:=;,()\[\]]+", bare)
    number = re.compile(r"0|-?(0\.\d+|[1-9]\d*(\.\d+)?)(e[+-]\d+)?")
    found += [
        f"unquoted {word}"
        for word in words
        if word not in {*names, "data", "set", "param", "end"} and not number.fullmatch(word)
    ]
    return found + ["data does not open with data;"] * (words[0] != "data")
