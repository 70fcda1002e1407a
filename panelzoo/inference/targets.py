"""Which sampler takes a graph. Each is imported when asked for, since defining its kernels takes time."""

from collections.abc import Iterable
from importlib import import_module
from typing import Any

import pymc as pm

from panelzoo.blocks.declared import populations_of
from panelzoo.inference.guard import GraphMismatch, Guard, NoSteps, TargetType
from panelzoo.inference.steps.compound import with_general_step

_HOMES = {
    "engine": "engine.target:Engine",
    "mixture": "steps.mixture:MixtureTarget",
    "pooled": "steps.pooled:PooledTarget",
    "ecm": "steps.ecm:EcmTarget",
    "learning": "steps.learning:LearningTarget",
    "rules": "steps.rules:RulesTarget",
}


def target_named(name: str) -> TargetType:
    """That sampler, with a general step for any variables that it leaves."""
    module, kind = _HOMES[name].split(":")
    target_type = getattr(import_module(f"panelzoo.inference.{module}"), kind)
    return lambda model: with_general_step(model, target_type(model))


def first_that_fits(model: pm.Model, own_steps: Iterable[str], logp: Any = None) -> Guard:
    """A model's own steps, or else those for its declared populations. Raises the reasons if none fits the graph."""
    mismatches, kinds = [], {"engine" if mark.shares is None else "mixture" for mark in populations_of(model)}
    for name in [*filter(None, own_steps), *sorted(kinds)[-1:]]:
        try:
            return Guard(model, target_named(name), logp)
        except GraphMismatch as mismatch:
            mismatches.append(mismatch)
    kind = NoSteps if all(isinstance(own, NoSteps) for own in mismatches) else GraphMismatch
    reasons = "; ".join(dict.fromkeys(map(str, mismatches))) or "it declares no population"
    raise kind(reasons) from (mismatches[-1] if mismatches else None)
