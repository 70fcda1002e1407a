"""One fit in a process of its own: python worker.py ORDER RESULT. It also runs under the baseline's commit."""

import pickle
import resource
import sys
from pathlib import Path

import panelzoo
from panelzoo.diagnostics.convergence import population, scalar_draws

if __name__ == "__main__":
    model, data, settings, is_warmed = pickle.loads(Path(sys.argv[1]).read_bytes())
    if is_warmed:  # so that nothing is compiled while the clock runs
        panelzoo.fit(model, data, progress=False, **settings | {"chains": 1, "tune": 10, "draws": 4})
    run = panelzoo.fit(model, data, progress=False, **settings)
    draws = run.tree["posterior"].to_dataset()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    result = *scalar_draws(draws, population(draws)), run.record["seconds"]["sampling_cpu"]
    Path(sys.argv[2]).write_bytes(
        pickle.dumps((*result, str(run.verdict), run.verdict.converged, peak / 1e9))
    )
