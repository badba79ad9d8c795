"""What the builder raises."""

__all__ = ["BuildError"]


class BuildError(ValueError):
    """A store cannot be built or written. The message is one line: the cause and the remedy."""
