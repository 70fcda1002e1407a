"""The custom samplers by name. Each is imported when asked for, since defining its kernels takes time."""

from typing import get_args

from panelzoo.catalogue import Steps
from panelzoo.errors import unknown
from panelzoo.inference.steps.compound import with_general_step
from panelzoo.inference.steps.guard import TargetType


def steps_with_the_rest(name: str) -> TargetType:
    """Those steps, with a general one for any variables that they leave."""
    steps = resolve_steps(name)
    return lambda model: with_general_step(model, steps(model))


def resolve_steps(name: str) -> TargetType:
    match name.partition(":")[0]:  # a class may follow the name
        case "logit":
            from panelzoo.inference.steps.logit import LogitTarget

            return LogitTarget
        case "pooled":
            from panelzoo.inference.steps.pooled import PooledTarget

            return PooledTarget
        case "in_turn":
            from panelzoo.inference.steps.in_turn import InTurnTarget

            return InTurnTarget
        case "ecm":
            from panelzoo.inference.steps.ecm import EcmTarget

            return EcmTarget
        case "learning":
            from panelzoo.inference.steps.learning import LearningTarget

            return LearningTarget
        case "rules":
            from panelzoo.inference.steps.rules import RulesTarget

            return RulesTarget
    raise unknown("steps", name, get_args(Steps))
