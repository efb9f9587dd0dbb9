"""Users' files as plain tables. Nothing here builds a model."""
