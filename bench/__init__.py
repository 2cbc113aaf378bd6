"""Benchmarks. Run them from the checkout: `python -m bench.speed`, and so on."""
