"""Compiled solvers: of ODEs, many runs side by side with their own step sizes, and of jump processes."""
