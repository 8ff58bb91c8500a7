"""Pure tensor functions under the feature models and heads. Internal."""

__all__: list[str] = []
