"""Methods that rank parameters, and the diagnosis that goes with each ranking."""
