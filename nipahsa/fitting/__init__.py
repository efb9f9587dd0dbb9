"""From observations to a posterior, a maximum of the likelihood, and a diagnosis."""
