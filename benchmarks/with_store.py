"""Writes a case with one more store, which keeps 90% each way and starts empty.

    python benchmarks/with_store.py CASE BUS MW MWH NEW [--alone]

The store is the company's. With --alone it is all that a new company owns.
"""

import argparse

import pandas as pd

import pricemaker


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("case", "bus", "power", "energy", "new"):
        parser.add_argument(name)
    parser.add_argument("--alone", action="store_true")
    options = parser.parse_args()
    case = pricemaker.load_case(options.case)
    owner = "Storer" if options.alone else case.strategic_owner
    store = {"storage": "Store", "bus": options.bus, "owner": owner, "power": options.power, "energy": options.energy}
    store |= {"charge_efficiency": 0.9, "discharge_efficiency": 0.9}
    pricemaker.save_case(case.replace(storage=pd.DataFrame([store]), strategic_owner=owner), options.new)


if __name__ == "__main__":
    main()
