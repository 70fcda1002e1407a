"""Where the time of a whole `panelzoo fit` goes, for each family on its real data, once compiled."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

COMMANDS = [
    "responsiveness cracker",
    "hierarchical-logit cracker",
    "attraction-ecm categories",
    "duration yogurt-purchases",
    "purchase-timing yogurt-purchases",
    "learning yogurt-weekly --max-households 60",
    "observation-heterogeneity cheese --w basket_spend,recency",
]


def _seconds(*arguments: str) -> tuple[float, int]:
    began = time.perf_counter()
    process = subprocess.run([sys.executable, "-m", "panelzoo", *arguments], capture_output=True, text=True)
    if process.returncode not in (0, 3):
        raise RuntimeError(process.stderr)
    return time.perf_counter() - began, process.returncode


def main() -> None:
    print(f"panelzoo --help: {min(_seconds('--help')[0] for _ in range(3)):.2f} s", flush=True)
    for command in COMMANDS:
        with tempfile.TemporaryDirectory() as parent:
            folder = Path(parent) / "run"
            fit = "fit", *command.split(), "--out", str(folder), "--overwrite"
            _seconds(*fit, "--chains", "1", "--tune", "10", "--draws", "4", "--no-report")  # fills the caches
            total, status = _seconds(*fit)
            seconds = json.loads((folder / "run.json").read_text())["record"]["seconds"]
            after = (folder / "report.html").stat().st_mtime - (folder / "run.json").stat().st_mtime
        before = total - seconds["compile"] - seconds["sampling"] - after
        print(
            f"{command}: {total:.0f} s{', NOT CONVERGED' * bool(status)}. Import, load and save {before:.0f}, "
            f"building {seconds['compile']:.0f}, sampling {seconds['sampling']:.0f}, scores and report {after:.0f}",
            flush=True,
        )
