"""What X-Sifter raises and warns."""

__all__ = ["InputError", "XSifterWarning"]


class InputError(ValueError):
    """The input or an option cannot be used. The message is one line: file, cause and remedy."""


class XSifterWarning(UserWarning):
    """The run went on under an assumption that the message states."""
