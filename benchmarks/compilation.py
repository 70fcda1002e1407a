"""What a first fit costs with empty caches, against what plain PyMC takes only to compile the same model.

Our figures are for a whole process, imports and loading included. The baseline's is for its compilation alone.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.edited_models import Edit

_EDIT = Edit("responsiveness", {'pm.Normal("gamma_standardised",': 'pm.Laplace("gamma_standardised",'})
_CLOCK = "import os; clock = lambda: sum(os.times()[:4]); began = 0"
_PLAIN = (
    "import nutpie; from benchmarks.responsiveness import baseline; "
    "model = baseline(); began = clock(); nutpie.compile_pymc_model(model)"
)


def _cpu_seconds(code: str, cache: Path) -> float:
    caches = {"PYTENSOR_FLAGS": f"base_compiledir={cache}/pytensor", "NUMBA_CACHE_DIR": f"{cache}/numba"}
    command = [sys.executable, "-c", f"{_CLOCK}; {code}; print(clock() - began)"]
    return float(subprocess.check_output(command, env=os.environ | caches, text=True).split()[-1])


def _short_fit(model: str | Path, data: str, settings: str = "") -> str:
    arguments = f"{str(model)!r}, {data!r}, {settings}chains=1, tune=10, draws=4, progress=False"
    return f"import panelzoo; panelzoo.fit({arguments})"


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        edited = _EDIT.write(folder / "edited.py")
        plain = _cpu_seconds(_PLAIN, folder / "plain")
        print(f"Plain PyMC with nutpie compiles responsiveness in {plain:.0f} CPU-s.", flush=True)
        for label, code, target in (
            ("A first short fit", _short_fit("responsiveness", "cracker"), 2),
            ("The same again", _short_fit("responsiveness", "cracker"), None),
            ("A panel of another size", _short_fit("responsiveness", "cracker", "max_households=90, "), 6),
            ("A one-line edit", _short_fit(edited, "cracker"), None),
        ):
            seconds = _cpu_seconds(code, folder / "ours")
            verdict = (
                f"; target 1/{target} {'met' if seconds < plain / target else 'MISSED'}" if target else ""
            )
            print(f"{label}: {seconds:.0f} CPU-s, {seconds / plain:.2f} of that{verdict}.", flush=True)
