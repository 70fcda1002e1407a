"""What model files import: data as tensors, heterogeneity and shared priors."""
