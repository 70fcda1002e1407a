"""Hamiltonian Monte Carlo in NumPy for a logit without household effects, so that no graph is compiled.

The utilities are read off the graph as a linear function of its variables, so an added linear term is taken too.
"""

import numpy as np
import pymc as pm
from scipy.optimize import minimize

from panelzoo.inference.density import Layout
from panelzoo.inference.graphs import Point, family_of, interpreted, parameters_of, parents_of, unit_dim
from panelzoo.inference.guard import GraphMismatch, NoSteps, data_of, prior_parameters, value_of
from panelzoo.inference.moves import Chain, Info, Target
from panelzoo.inference.steps.hamiltonian import Hamiltonian, remembering
from panelzoo.likelihoods.choice import weights_of

_SPAN, _MOST_LEAPS, _MOST_PARAMETERS = 2.4, 32, 300


class PooledTarget(Target):
    mostly_python = True

    def __init__(self, model: pm.Model) -> None:
        choice, variables = model["choice"], model.free_RVs
        if "coefficient_signs" in data_of(choice):
            raise NoSteps("the utility is not linear")
        for variable in variables:
            if family_of(variable) != "Normal" or parents_of(model, variable) or unit_dim(model, variable):
                raise GraphMismatch(
                    f"they need {variable.name} to be a population parameter with a normal prior"
                )
        self.layout = layout = Layout(model, variables, model.initial_point(0))
        if layout.size > _MOST_PARAMETERS:
            raise NoSteps("there are too many parameters")
        self.centre, sd = (
            layout.flatten(
                {v.name: prior_parameters(model, v.name)[k] + 0 * layout.start[v.name] for v in variables}
            )
            for k in (0, 1)
        )
        self.precision = sd**-2.0

        evaluate = interpreted(variables, [parameter.copy() for parameter in parameters_of(choice)])
        offset, available = evaluate(layout.unflatten(np.zeros(layout.size)))
        columns = [evaluate(layout.unflatten(unit))[0] - offset for unit in np.eye(layout.size)]
        # Brands before occasions, so that sums over brands run along whole rows.
        self.design = np.array([np.where(available, own, 0.0).T.ravel() for own in columns])
        self.offset = np.ascontiguousarray(np.where(available, offset, -np.inf).T)
        weights = weights_of(choice)
        self.weights = np.ones(len(offset)) if weights is None else value_of(weights)
        self._choice = model.rvs_to_values[choice]
        self.reread()

    def reread(self) -> None:
        rows = np.arange(len(self.weights))
        self.chosen = self.design[:, value_of(self._choice) * len(rows) + rows] @ self.weights

    def density(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        odds = (position @ self.design).reshape(self.offset.shape) + self.offset
        peak = odds.max(axis=0)
        mass = np.exp(np.subtract(odds, peak, out=odds), out=odds).sum(axis=0)
        odds *= self.weights / mass
        pull = self.precision * (position - self.centre)
        logp = (
            position @ self.chosen
            - self.weights @ (peak + np.log(mass))
            - pull @ (position - self.centre) / 2
        )
        return float(logp), self.chosen - self.design @ odds.ravel() - pull

    def log_density(self, point: Point) -> float:
        return self.density(self.layout.flatten(point))[0]

    def new_chain(self) -> "PooledChain":
        return PooledChain(self)


class PooledChain(Chain):
    def __init__(self, target: PooledTarget) -> None:
        self.target, size = target, target.layout.size
        self.moves = Hamiltonian(size, np.arange(size), np.zeros((0, 0), int), _SPAN, _MOST_LEAPS)
        self.moves.aim_at(target.acceptance)
        self.moves.flattest = 0.01  # under a wide prior, a direction may really be flat
        self.density = remembering(target.density)

    def take_smaller_steps(self) -> None:
        self.moves.take_smaller_steps()

    def set_point(self, point: Point) -> None:
        self.position = self.target.layout.flatten(point)

    def point(self) -> Point:
        return self.target.layout.unflatten(self.position)

    def advance(self, rng: np.random.Generator, tune: bool) -> Info:
        density = self.target.density
        if (
            tune and not self.moves.tuned
        ):  # from far out in the tails of a large sample, every path would be rejected
            self.position = minimize(lambda x: tuple(-own for own in density(x)), self.position, jac=True).x
        proposal, chance = self.moves.propose(self.density, self.position, rng)
        self.position = proposal if rng.random() < chance else self.position
        if tune:
            self.moves.tune(chance, lambda: (density, self.position))
        return Info(self.moves.diverged)
