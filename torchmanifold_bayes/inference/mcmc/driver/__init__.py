"""From a call of `sample` to a posterior: defaults, draws, stopping and checkpoints."""
