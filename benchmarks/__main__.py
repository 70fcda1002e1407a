"""Runs the benchmarks named on the command line, or all of them."""

import os
import platform
import sys
from importlib import import_module

BENCHMARKS = (
    "compilation",
    "responsiveness",
    "hierarchical_logit",
    "camera",
    "intra_household",
    "attraction_ecm",
    "duration",
    "learning",
    "observation_heterogeneity",
    "limits",
    "edits",
    "commands",
    "growth",
    "scaling",
    "real_size",
)

if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
    sys.exit(f"Unknown benchmark {unknown.pop()!r}. Choose from: {', '.join(BENCHMARKS)}.")
print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
for name in sys.argv[1:] or BENCHMARKS:
    print(f"\n== {name}", flush=True)
    import_module(f"benchmarks.{name}").main()
