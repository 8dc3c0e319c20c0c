"""The window's forms and read-outs."""
