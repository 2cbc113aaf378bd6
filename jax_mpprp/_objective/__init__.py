"""From the user's function and pytrees to arrays."""
