"""Nonlinear conjugate gradients: direction (2.5) without a metric, and a search that brackets."""
