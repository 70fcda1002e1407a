"""The sampler of the mixture of two decision rules."""

from panelzoo.inference.steps.rules.chain import RulesTarget

__all__ = ["RulesTarget"]
