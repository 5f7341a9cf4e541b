"""From a model's arguments to checked tensors, on top of `tables`."""
