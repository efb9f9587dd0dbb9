"""Monte Carlo ensembles over scenarios, field evidence, and the value of information."""
