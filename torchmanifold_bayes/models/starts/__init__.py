"""Quick approximate fits, from which chains and optimisers start."""
