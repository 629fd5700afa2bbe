"""From paths or pairs to an operator."""
