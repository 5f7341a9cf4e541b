"""The search for a posterior's modes, and their weights. docs/mathematics.md has the method."""
