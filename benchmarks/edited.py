"""Times edited models, each as a multiple of the same case with no template in the same run.

    python benchmarks/edited.py [--also DIR]...      zonal cases as well, such as a day of Italian or Iberian bids

It prints a Markdown table. Each row is a whole command, from start to exit.
"""

import argparse
import sys
import tempfile
from functools import partial
from pathlib import Path

from run import measure, print_row

EDITS, RESERVE = Path(__file__).parent / "edits", Path(__file__).parents[1] / "docs/examples/reserve/templates"
IDLE = ["comment-only", "idle-row", "company-limit"]


def solved(case, templates, out):
    edit = ["--templates", str(templates)] if templates else []
    return measure(
        [sys.executable, "-m", "pricemaker", "solve", str(case), "--engine", "embedded", "--json", "--out", out, *edit]
    )


def solved_as_ampl(case, out):
    """The market form that `render` writes, given back as a model of a user's own."""
    command, files = [sys.executable, "-m", "pricemaker"], Path(f"{out}-files")
    measure([*command, "render", str(case), "--form", "market", "--out", str(files)])
    given = ["--data", str(files / "data.dat"), "--company", "{(t,u,b) in OWN_SUPPLY} output[t,u,b]"]
    return measure(
        [*command, "solve", str(files / "model.mod"), *given, "--engine", "embedded", "--json", "--out", out]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--also", action="append", default=[], type=Path)
    plan = {"rts24": [("rts24", EDITS / name) for name in (*IDLE, "corridor", "rivals-limit")]}
    plan["rts24"].append((EDITS / "rts24-reserve", RESERVE))
    for case in parser.parse_args().also:
        names = IDLE + ["idle-border"] * (case / "interconnectors.csv").exists()
        plan[case] = [(case, EDITS / name) for name in names]
    print_row(["Case", "Template", "Time", "Memory", "Status", "Profit"])
    print_row(["---", "---", "--:", "--:", "---", "--:"])
    with tempfile.TemporaryDirectory() as scratch:
        for number, (plain, edited) in enumerate(plan.items()):
            base = solved(plain, None, f"{scratch}/{number}")
            runs = [(case, templates, partial(solved, case, templates)) for case, templates in edited]
            runs += [(plain, Path("market form"), partial(solved_as_ampl, plain))]
            for at, (case, templates, solve) in enumerate(runs):
                run = solve(f"{scratch}/{number}-{at}")
                ratios = (f"{run[key] / base[key]:.1f}" for key in ("seconds", "megabytes"))
                name = "reserve" if templates == RESERVE else templates.name
                print_row([f"`{Path(case).name}`", f"`{name}`", *ratios, run["status"], f"{run['profit']:,.2f}"])


if __name__ == "__main__":
    main()
