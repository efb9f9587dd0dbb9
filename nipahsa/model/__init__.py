"""What a model is, and how the tables of a model file become one."""
