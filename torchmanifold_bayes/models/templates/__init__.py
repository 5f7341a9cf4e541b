"""What several models share: a likelihood, and the predictions that follow from it."""
