"""A whole bench under lock."""
