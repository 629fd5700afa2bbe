"""A tree of latent states, which cannot be negative: the model, and its training as a density or as a conditional."""
