"""Algorithm 2.5 and its baseline, to the letter."""
