"""One long Hamiltonian move of the population together with all its units."""

from panelzoo.inference.steps.logit.together.move import Together, is_sparse

__all__ = ["Together", "is_sparse"]
