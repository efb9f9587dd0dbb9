"""The HTML report: its sentences, its sections and the files beside it."""
