"""Edited models against the built-in ones, on the same data and over all population parameters."""

import tempfile
from pathlib import Path

import panelzoo
from benchmarks.edited_models import EDITS
from benchmarks.measure import Measurement
from panelzoo.diagnostics.convergence import population

_LEAST_KEPT = 1 / 3


def _measure(label: str, model: str | Path, data: object) -> Measurement:
    run = panelzoo.fit(model, data, draws=1000, progress=False)
    result = Measurement(
        label, run.posterior, population(run.posterior), run.record["seconds"]["sampling_cpu"]
    )
    print(f"{result}; {' and '.join(run.record['samplers'])}", flush=True)
    return result


def main() -> None:
    for model, data in {
        "hierarchical-logit": "cracker",
        "attraction-ecm": panelzoo.simulate("attraction-ecm")[0],
    }.items():
        built_in = _measure(model, model, data)
        for name, edit in EDITS.items():
            if edit.model == model:
                with tempfile.TemporaryDirectory() as folder:
                    kept = _measure(name, edit.write(Path(folder, "edited.py")), data).speed / built_in.speed
                print(
                    f"  keeps {kept:.2f} of the speed; target 1/3 {'met' if kept >= _LEAST_KEPT else 'MISSED'}.",
                    flush=True,
                )
