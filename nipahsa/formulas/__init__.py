"""Expressions: their graph, parser, derivatives and printing. Nothing here knows of epidemics or files."""
