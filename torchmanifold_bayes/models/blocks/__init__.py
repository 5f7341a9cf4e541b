"""The fit of a large table with explicit scores, by blocks of its rows and columns."""
