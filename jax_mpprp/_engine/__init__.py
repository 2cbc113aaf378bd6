"""How runs are executed."""
