"""The `brainenc` command. Internal."""

__all__: list[str] = []
