"""Seconds from starting Python to the first sampling iteration, with empty and with filled caches."""

import os
import subprocess
import sys
import tempfile
import time

_FIT = "import panelzoo; panelzoo.fit('responsiveness', 'cracker', chains=1, tune=10, draws=4)"


def _seconds_to_sampling(cache: str) -> float:
    caches = {"PYTENSOR_FLAGS": f"base_compiledir={cache}/pytensor", "NUMBA_CACHE_DIR": f"{cache}/numba"}
    began = time.perf_counter()
    command = [sys.executable, "-c", _FIT]
    with subprocess.Popen(command, env=os.environ | caches, stderr=subprocess.PIPE, text=True) as process:
        assert process.stderr is not None
        times = [time.perf_counter() for line in process.stderr if line.startswith("Finding the posterior")]
    if process.returncode or not times:
        raise RuntimeError("the fit failed")
    return times[0] - began


def main() -> None:
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = _seconds_to_sampling(cache), _seconds_to_sampling(cache)
    print(
        f"responsiveness on cracker starts sampling after {cold:.1f} s cold and {warm:.1f} s warm; ", end=""
    )
    print(f"target 15 s warm {'met' if warm <= 15 else 'MISSED'}.")
