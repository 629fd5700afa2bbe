"""Models that are trained by likelihood or by least squares."""
