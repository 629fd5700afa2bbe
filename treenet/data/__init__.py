"""Rows of data, streamed in shards on any executor."""

from treenet.data.averages import batch_means
from treenet.data.samples import Samples, as_samples
from treenet.data.shards import Block, variables_of
from treenet.data.survey import Survey, warn_if_degrees
from treenet.data.workers import executor_map

__all__ = ["Block", "Samples", "Survey", "as_samples", "batch_means", "executor_map", "variables_of", "warn_if_degrees"]
