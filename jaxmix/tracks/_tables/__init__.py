"""Tables of surveys and of collar fixes, read and checked once."""
