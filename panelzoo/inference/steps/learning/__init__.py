"""The sampler of the learning model."""

from panelzoo.inference.steps.learning.chain import LearningTarget

__all__ = ["LearningTarget"]
