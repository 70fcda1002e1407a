"""Steps for a population that is a mixture of normals, under any likelihood.

No one metric suits both a full component and a nearly empty one, so the engine's paths would mix badly.
"""

from panelzoo.inference.steps.mixture.chain import MixtureTarget

__all__ = ["MixtureTarget"]
