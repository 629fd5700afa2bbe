"""Rows of data, streamed in shards on any executor."""

from treenet.data.averages import batch_means
from treenet.data.samples import Samples
from treenet.data.shards import Block

__all__ = ["Block", "Samples", "batch_means"]
