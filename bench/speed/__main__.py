"""Measure speed and memory, on all cores and pinned to one. Exits with 1 if a target is missed on all cores."""

import argparse
import importlib
import os
import subprocess
import sys

PARTS = ["kernel", "limits", "transforms", "samplers", "rows", "compilation", "memory", "growth"]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.speed", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"only these, of {', '.join(PARTS)}")
    parser.add_argument("--cores", choices=["all", "one"], help="only this setting")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no part is named {min(unknown)}")
    if arguments.child:
        if arguments.cores == "one":  # before JAX and BLAS start their threads
            os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
        return int(not importlib.import_module(f"bench.speed.{arguments.parts[0]}").measure())

    missed = False
    for part in arguments.parts or PARTS:
        can_pin = hasattr(os, "sched_setaffinity") and part not in ("rows", "memory", "growth")
        for cores in [arguments.cores] if arguments.cores else ["all", "one"] if can_pin else ["all"]:
            print(f"\n## {part}, on {'one core' if cores == 'one' else 'all cores'}", flush=True)
            status = subprocess.call([sys.executable, "-m", "bench.speed", part, "--cores", cores, "--child"])
            missed |= bool(status) and cores == "all"
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
