"""Figures, the HTML page and the terminal's table. Internal."""

__all__: list[str] = []
