"""Draws docs/cracker.png from the runs that `make demo` leaves."""

import matplotlib as mpl
import numpy as np

import panelzoo
from panelzoo.families.choice.responsiveness import responsive_probabilities
from panelzoo.reports.page import STYLE
from panelzoo.reports.plots import BLUE, GREY, panels

runs = {name: panelzoo.load_run(f"runs/demo/{name}") for name in ("responsiveness", "probit")}
with mpl.rc_context(STYLE):  # type: ignore[arg-type]
    figure, (left, right) = panels(2, height=2.3)
    for (name, run), colour in zip(runs.items(), (BLUE, GREY), strict=True):
        draws = 10 * run.posterior["beta"].sel(x="price").values.ravel()
        left.hist(draws, bins=40, density=True, color=colour, alpha=0.8, label=name)
    left.set(xlabel="utility of a 10-cent price rise", ylabel="posterior density", yticks=[])
    left.legend(frameon=False, loc="upper left")
    probability = responsive_probabilities(runs["responsiveness"])["given_choice"]
    right.hist(probability, bins=np.linspace(0, 1, 41), color=BLUE, edgecolor="white")
    right.set(xlabel="P(responsive | choice)", ylabel="purchases")
    figure.savefig("docs/cracker.png", dpi=100)
