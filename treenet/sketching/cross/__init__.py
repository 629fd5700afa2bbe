"""Cross approximation: a tree function from a black box."""
