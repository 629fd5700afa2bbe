"""The sampler of a density, and the density of its draws."""
