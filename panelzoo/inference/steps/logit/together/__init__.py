"""One long Hamiltonian move of the population together with all its units."""

from panelzoo.inference.steps.logit.together.move import Together, position_of
from panelzoo.inference.steps.logit.together.need import is_slow, is_sparse

__all__ = ["Together", "is_slow", "is_sparse", "position_of"]
