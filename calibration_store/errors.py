"""What the calibration store raises."""

__all__ = ["StoreError"]


class StoreError(ValueError):
    """The store cannot answer. The message is one line: the store, the cause and the remedy."""
