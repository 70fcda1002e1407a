"""What a fitted model says: predictions, elasticities, scenarios and each model's own tables."""
