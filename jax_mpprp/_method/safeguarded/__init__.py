"""The default: direction (2.5) in a learned metric, with a safeguarded Armijo search."""
