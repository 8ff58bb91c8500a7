"""Internal helpers that every layer shares."""

__all__: list[str] = []
