"""Regression: a tree function from values at scattered points."""
