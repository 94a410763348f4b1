"""Compares the default solve with a reference on random problems, and prints what it finds.

It exits with 1 after a silent error of over 1%, a crash or an untrue norm.
"""

import argparse
import collections
import sys

from ..precision import mixed_wherever_it_applies
from ..tables import markdown
from .judge import CRASH, NAMES, NEEDLESS, SILENT, UNTRUE, outcomes

PROBLEMS = {"small": 5000, "tall": 3000, "medium": 30, "large": 60, "regression": 8000}
PROBLEMS |= {"tune": 1500, "factorize": 1000, "bounds": 1000}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.differential", description=__doc__)
    parser.add_argument("--families", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, help="the problems of each family")
    parser.add_argument("--mixed", action="store_true", help="force mixed precision")
    arguments = parser.parse_args()
    if arguments.mixed:
        mixed_wherever_it_applies().start()

    counts = {family: collections.Counter() for family in arguments.families}
    methods = collections.Counter()
    for family, count in counts.items():
        for seed in range(arguments.count or PROBLEMS[family]):
            for outcome in outcomes(family, arguments.first + seed):
                count.update(["solves", *outcome.faults, *outcome.remarks])
                methods.update(set(outcome.method.split(" -> ")))
                for fault in outcome.faults:
                    print(f"[{fault}] {outcome.label} | {outcome.detail}", flush=True)

    total = sum(counts.values(), collections.Counter())
    names = dict.fromkeys(["solves", SILENT, CRASH, UNTRUE, NEEDLESS, *total])
    rows = [[name, *(count[name] for count in (*counts.values(), total))] for name in names]
    print(markdown(["", *counts, "all"], rows))
    print("Methods that took a step:", dict(methods.most_common()))
    return int(any(total[fault] for fault in (SILENT, CRASH, UNTRUE)))


if __name__ == "__main__":
    sys.exit(main())
