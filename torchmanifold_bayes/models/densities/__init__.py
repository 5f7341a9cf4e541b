"""Faster restatements of the models' posteriors, for all chains at once."""
