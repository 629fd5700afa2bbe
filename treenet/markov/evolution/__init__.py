"""Operators at several times, and their solutions."""

from treenet.markov.evolution.evolution import Evolution

__all__ = ["Evolution"]
