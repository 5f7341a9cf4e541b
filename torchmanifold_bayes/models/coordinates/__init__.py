"""Changes of variables in which a posterior is easier to sample. They know no density."""
