"""The sampler of the error-correction attraction model."""

from panelzoo.inference.steps.ecm.chain import EcmTarget

__all__ = ["EcmTarget"]
