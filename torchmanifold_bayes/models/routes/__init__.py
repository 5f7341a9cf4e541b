"""Which routes apply to which models and data. A model's `routes` puts these in order."""
