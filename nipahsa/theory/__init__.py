"""What follows from the equations without solving them over time: R0, equilibria, stability."""
