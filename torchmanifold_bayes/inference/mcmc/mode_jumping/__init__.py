"""Mode-jumping proposals, learned from a run's own draws."""
