"""Fitting a model to data: reading both, and handing them to one run or a batch."""
