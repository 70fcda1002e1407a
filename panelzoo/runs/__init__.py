"""A fitted model: what defines it, how it is sampled, and how it is saved."""
