"""Arguments that public functions take in several forms."""

from collections.abc import Iterable, Sequence

Names = Sequence[str] | str | None


def listed(names: Iterable[str] | str | None) -> list[str]:
    """One name, several or none, as a list."""
    return [] if names is None else [names] if isinstance(names, str) else list(names)
