"""One draw: parameters given utilities, spreads given deviations, new utilities, and then everything at once.

The last step works on standardised errors, so that the utilities shift and stretch with the parameters.
That makes it the move for the scale too, which conditional draws could change only by tiny amounts.
"""

import threading

import numpy as np
import pymc as pm

from panelzoo.inference.graphs import Point
from panelzoo.inference.moves import Chain, Info, Target
from panelzoo.inference.steps.hamiltonian import Hamiltonian
from panelzoo.inference.steps.learning.choices import Choices
from panelzoo.inference.steps.learning.densities import Collapsed, GivenDeviations, Joint
from panelzoo.inference.steps.learning.following import FollowingHamiltonian
from panelzoo.inference.steps.learning.graph import LearningGraph
from panelzoo.inference.steps.learning.utilities import refresh
from panelzoo.likelihoods.learning import choices_from

_UTILITY_SWEEPS = 2
_SPAN, _MOST_LEAPS = 14.0, 150
_SHORT_SPAN, _MOST_SHORT_LEAPS = 2.0, 6


class LearningChain(Chain):
    def __init__(self, target: "LearningTarget") -> None:
        self.target, self.graph, self.choices = target, target.graph, target.choices
        layout = self.graph.layout
        self.hamiltonian = FollowingHamiltonian(self.graph, _SPAN, _MOST_LEAPS)
        self.collapsed, self.centred = (
            Hamiltonian(layout.size, *blocks, _SHORT_SPAN, _MOST_SHORT_LEAPS)
            for blocks in (layout.blocks(), (self.graph.spreads, np.zeros((0, 0), int)))
        )
        self.hamiltonian.aim_at(target.acceptance)

    def take_smaller_steps(self) -> None:
        self.hamiltonian.take_smaller_steps()

    def set_point(self, point: Point) -> None:
        with self.target.lock:
            self.position, self.utility = self.graph.layout.flatten(point), self.graph.utilities(point)[0]

    def point(self) -> Point:
        with self.target.lock:
            return self.graph.layout.unflatten(self.position) | self.graph.unconstrained(self.utility)

    def refresh(self, rng: np.random.Generator, sweeps: int = _UTILITY_SWEEPS) -> np.ndarray:
        """Redraw the utilities, and return the standardised errors of those and of a new valuation path."""
        parameters, choices = self.graph.dynamics(self.position, self.choices.waited), self.choices
        given = choices.choice, self.graph.available, choices.layout
        self.utility, latent = refresh(self.utility, *parameters, *given, sweeps, rng)
        return latent

    def advance(self, rng: np.random.Generator, tune: bool) -> Info:
        self._given_utilities(rng, tune)
        if len(self.graph.spreads):
            self._given_deviations(rng, tune)
        self._with_utilities(rng, tune)
        # That move has to reach everywhere. The two short ones only help it.
        return Info(diverged_share=float(self.hamiltonian.diverged))

    def _given_deviations(self, rng: np.random.Generator, tune: bool) -> None:
        density = GivenDeviations(self.graph, self.choices.waited, self.position)
        proposal, acceptance = self.centred.propose(density, self.position, rng)
        if rng.random() < acceptance and density.keeps_likelihood(moved := density.complete(proposal)[0]):
            self.position = moved
        if tune:
            self.centred.tune(acceptance, lambda: (density, self.position))

    def _given_utilities(self, rng: np.random.Generator, tune: bool) -> None:
        density = Collapsed(self.graph, self.choices, self.utility)
        proposal, acceptance = self.collapsed.propose(density, self.position, rng)
        if rng.random() < acceptance:
            self.position = proposal
        if tune:
            self.collapsed.tune(acceptance, lambda: (density, self.position))

    def _with_utilities(self, rng: np.random.Generator, tune: bool) -> None:
        density = Joint(self.graph, self.choices, self.refresh(rng))
        proposal, acceptance = self.hamiltonian.propose(density, self.position, rng, density.path)
        if rng.random() < acceptance:
            self.position, self.utility = proposal, density.utilities()
        if tune:
            self.hamiltonian.tune(
                acceptance, lambda: (Joint(self.graph, self.choices, self.refresh(rng)), self.position)
            )


class LearningTarget(Target):
    def __init__(self, model: pm.Model) -> None:
        self.graph, self.lock = LearningGraph(model), threading.Lock()
        self.reread()

    def compile(self) -> None:
        self.graph.compile()

    def reread(self) -> None:
        self.choices = Choices(self.graph, self.graph.observed())

    def log_density(self, point: Point) -> float:
        graph, choices = self.graph, self.choices
        position, (utility, log_jacobian) = graph.layout.flatten(point), graph.utilities(point)
        if not np.array_equal(choices_from(utility, graph.available), choices.choice):
            return -np.inf
        return Collapsed(graph, choices, utility)(position)[0] + float(log_jacobian)

    def new_chain(self) -> LearningChain:
        return LearningChain(self)
