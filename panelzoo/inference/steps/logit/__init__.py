"""The sampler of the hierarchical logits."""

from panelzoo.inference.steps.logit.chain import LogitTarget

__all__ = ["LogitTarget"]
