"""Optimal control by Pontryagin's principle, at the nominal values and under uncertainty."""
