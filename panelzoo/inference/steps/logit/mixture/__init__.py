"""The steps of a hierarchical logit whose households come from a mixture of normals."""
