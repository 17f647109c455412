"""The command: choose workloads, measure them, print the table."""

import argparse
import sys

from . import exploring, filtering, inputs, large_inference, overheads, posteriors, race, startup, table
from .workloads import WORKLOADS

CHECKS = (
    startup.CHECKS
    | overheads.CHECKS
    | posteriors.CHECKS
    | filtering.CHECKS
    | large_inference.CHECKS
    | exploring.CHECKS
)


def main() -> int:
    names = [*WORKLOADS, *CHECKS]
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description="Time epigen beside its peers. Exits with 0 only if every target is met.",
    )
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=f"{', '.join(names)} (default: all)")
    parser.add_argument(
        "--quick",
        action="store_true",
        help="reuse references and peers' tolerances, re-time only the fastest peer, and repeat less",
    )
    options = parser.parse_args()
    if unknown := [name for name in options.workloads if name not in names]:
        parser.error(f"no workload named {', '.join(unknown)}; choose from {', '.join(names)}")
    if absent := [str(path) for path in inputs.FILES if not path.is_file()]:
        sys.exit(
            "The benchmarks read their models and data from ../shared, beside the repository. Not found:\n  "
            + "\n  ".join(absent)
        )

    rounds = 2 if options.quick else 5
    print(table.method(rounds), flush=True)
    rows = []
    for name in options.workloads or names:
        print(f"\n{name}", flush=True)
        if name in WORKLOADS:
            entries = race.run(name, rounds, options.quick)
            print(table.details(entries), flush=True)
            rows.append(race.judge(name, entries))
        else:
            rows.append(startup.run(name, CHECKS[name], rounds))
            print(f"  {rows[-1].note or rows[-1].verdict}", flush=True)
    print(f"\n{table.summary(rows)}")
    return int(any(row.verdict != "met" for row in rows))


if __name__ == "__main__":
    sys.exit(main())
