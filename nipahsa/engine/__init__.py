"""The compiled ODE solver: many runs side by side, each with its own step size."""
