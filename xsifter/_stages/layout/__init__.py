"""An observation laid out in the library frame, where the stored stamps apply without rotation."""
