"""The operator of one elapsed time, and the equations that it solves."""
