"""The default for fits: direction (2.5) and Armijo steps in the metric (JᵀJ + λD²)⁻¹."""
