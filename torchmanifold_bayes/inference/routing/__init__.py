"""Choosing a route for a fit, and proving it against the module's own density."""
