"""The transitions. Each file has a kernel, which is settings, and its sampler."""
