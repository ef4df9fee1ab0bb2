"""Seeded models in the AMPL that MathProg reads alike, and mutations of any text."""

import re

_MEMBERS = {"I": [1, 2, 3, 5], "J": ["a", "b", "c d"]}
_WORDS = """; ; , : := ( ) [ ] { } . .. * + - / ^ & ' " # /* << >> < = 0 1 -1 1e308 Infinity 'a' in if then else sum
    setof union cross by for repeat while let fix drop data model include solve end set param var check default dimen
    ordered symbolic complements minimize break reset problem objective first prev card (tr) \\ \x00 \x01 é"""


class _Model:
    def __init__(self, chance):
        self.chance, self.dummies = chance, 0

    def one_of(self, *choices):
        choice = self.chance.choice(choices)
        return choice() if callable(choice) else choice

    def member(self, kind, scope):
        listed = [word for word, its_kind in scope.items() if its_kind == kind]
        return self.chance.choice(listed * 4 + [repr(self.chance.choice(_MEMBERS[kind]))])

    def indexing(self, scope, depth):
        """Return an indexing, and the scope within it."""
        items, scope = [], dict(scope)
        for _ in range(self.chance.randint(1, 2)):
            self.dummies += 1
            i, j = f"i{self.dummies}", f"j{self.dummies}"
            item, new = self.one_of(
                (
                    f"{i} in {self.one_of('I', '1..3', 'I diff {2}', 'K union {5}', 'I inter 2..9', 'K symdiff I')}",
                    {i: "I"},
                ),
                (f"{j} in J", {j: "J"}),
                (f"{j} in N[{self.member('I', scope)}]", {j: "J"}),
                (f"({i},{j}) in {self.one_of('L', 'K cross J')}", {i: "I", j: "J"}),
                (f"({self.member('I', scope)},{j}) in L", {j: "J"}),
                (f"({i},{self.member('J', scope)}) in L", {i: "I"}),
            )
            items.append(item)
            scope |= new
        conditions = [self.condition(scope, depth - 1) for _ in range(self.chance.randint(0, 2))]
        return "{" + ", ".join(items) + (": " + " and ".join(conditions) if conditions else "") + "}", scope

    def iterated(self, word, body, scope, depth):
        indexing, inner = self.indexing(scope, depth)
        return f"({word} {indexing} ({body(inner, depth - 1)}))"

    def condition(self, scope, depth):
        i, j = self.member("I", scope), self.member("J", scope)
        plain = [
            f"({i},{j}) in L",
            f"{i} not in K",
            f"home[{i}] = {j}",
            f"{j} = home[{i}]",
            f"{i} = {self.member('I', scope)}",
        ]
        deeper = [
            lambda: f"{self.number(scope, depth - 1)} {self.one_of('<', '>=', '<>')} {self.number(scope, 0)} + 0.001",
            lambda: f"({self.condition(scope, depth - 1)} or not {self.condition(scope, 0)})",
            lambda: self.iterated(self.one_of("exists", "forall"), self.condition, scope, depth),
        ]
        return self.one_of(*plain, *(deeper if depth > 0 else []))

    def number(self, scope, depth):
        i, j = self.member("I", scope), self.member("J", scope)
        plain = ["2", "0.5", i, f"p[{i}]", f"q[{i},{j}]", f"card(N[{i}])", f"r[{i}]", f"({i} mod 2)"]
        deeper = [
            lambda: f"({self.number(scope, depth - 1)} {self.one_of(*'+-*', 'less')} {self.number(scope, depth - 1)})",
            lambda: f"{self.one_of('abs', 'floor', 'ceil')}({self.number(scope, depth - 1)})",
            lambda: f"{self.one_of('min', 'max')}({self.number(scope, depth - 1)}, {self.number(scope, 0)})",
            lambda: f"(if {self.condition(scope, depth - 1)} then {self.number(scope, depth - 1)})",
            lambda: self.iterated("sum", self.number, scope, depth),
        ]
        return self.one_of(*plain, *(deeper * 2 if depth > 0 else []))

    def linear(self, scope, depth):
        i, j = self.member("I", scope), self.member("J", scope)
        if depth <= 0:
            return self.one_of(f"x[{i}]", f"y[{i},{j}]", f"y[{i},home[{i}]]", "z")
        first, second, number = (
            self.linear(scope, depth - 1),
            self.linear(scope, depth - 1),
            self.number(scope, depth - 1),
        )
        return self.one_of(
            f"{first} - {second} + {number}",
            f"{number} * {first} + {second}",
            f"-({first}) / 4 * {number}",
            lambda: f"(if {self.condition(scope, depth - 1)} then {first} else {second} - 1)",
            lambda: self.iterated("sum", self.linear, scope, depth) + f" - {second}",
        )

    def constraint(self, number):
        indexing, scope = self.indexing({}, 2)
        body, limit = self.linear(scope, 3), self.number(scope, 2)
        rows = (
            f"{body} <= {limit}",
            f"{limit} >= {body}",
            f"{body} = {self.linear(scope, 1)}",
            f"-9999 <= {body} <= 0 + {limit}",
        )
        return f"s.t. c{number} {indexing}: {self.one_of(*rows)};"

    def data(self):
        chance, (numbers, texts) = self.chance, _MEMBERS.values()
        pairs = [(i, j) for i in numbers for j in texts if chance.random() < 0.5] or [(1, "a")]
        table = " ".join(f"{i} " + " ".join(chance.choice([".", "3", "-1.5"]) for _ in texts) for i in numbers)
        return [
            "param : I : p home := "
            + " ".join(f"{i} {chance.randint(-4, 9)} {chance.choice(texts)!r}" for i in numbers),
            "set J := " + " ".join(map(repr, texts)),
            "set L := " + " ".join(self.one_of(f"({i},{j!r})", f"({i},*) {j!r}") for i, j in pairs),
            self.one_of(f"param q : a b 'c d' := {table}", "param q := [*,a] 1 4 5 6 [2,*] b 7"),
        ]


def random_model(chance):
    model = _Model(chance)
    lines = [
        "set I; set J; set L within I cross J; param p {I}; param home {I} symbolic in J;",
        "param q {i in I, J} default i / 4; param r {i in 0..5} := if i = 0 then 1 else r[i-1] + 0.5;",
        "set K := setof {(i,j) in L} i; set N {i in I} := {j in J: (i,j) in L};",
        f"var x {{i in I}} >= {model.number({'i': 'I'}, 1)};",
        f"var y {{I, J}} {model.one_of('binary', '<= 4', 'integer')}; var z;",
        f"{model.one_of('minimize', 'maximize')} total: {model.linear({}, 3)};",
        *map(model.constraint, range(4)),
        "data;",
        *(f"{statement};" for statement in model.data()),
        "end;",
    ]
    return "\n".join(lines) + "\n"


def mutated(text, chance):
    """Return the text with a few words dropped, repeated, swapped or replaced."""
    words = re.findall(r"\w+|\s+|.", re.sub(r"#.*", "", text))
    for _ in range(chance.choice([1, 1, 2, 4])):
        at, other = chance.randrange(len(words)), chance.choice(words)
        new = chance.choice(
            [[], [other], [words[at], other], [f" {chance.choice(_WORDS.split())} "], [words[at]] * 300]
        )
        words[at : at + chance.choice([0, 1, 1, 1, 3])] = new
    return "".join(words)
