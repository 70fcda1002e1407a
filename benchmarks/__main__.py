"""Runs the benchmarks named on the command line, or all of them."""

import os
import platform
import sys
from importlib import import_module

from benchmarks import growth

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

WITH_TARGETS = (
    "responsiveness",
    "hierarchical_logit",
    "attraction_ecm",
    "duration",
    "learning",
    "observation_heterogeneity",
    "growth",
)
# Parts of those, to run alone.
PARTS: dict[str, tuple[str, tuple[str, ...]]] = {
    **{f"{name}:speed": ("speed", ()) for name in WITH_TARGETS},
    **{f"real_size:{case}": ("measure", (case,)) for case in ("million", "london", "ta-feng", "learning")},
    **{f"growth:{model}": ("measure", (model,)) for model, _ in growth.CASES},
}

if unknown := set(sys.argv[1:]) - {*BENCHMARKS, *PARTS}:
    sys.exit(f"Unknown benchmark {unknown.pop()!r}. Choose from: {', '.join([*BENCHMARKS, *PARTS])}.")
print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
for name in sys.argv[1:] or BENCHMARKS:
    print(f"\n== {name}", flush=True)
    function, arguments = PARTS.get(name, ("main", ()))
    getattr(import_module(f"benchmarks.{name.partition(':')[0]}"), function)(*arguments)
