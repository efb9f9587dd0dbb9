"""From a model and its samples to evaluations: designs, batches over joblib, and saved runs."""
