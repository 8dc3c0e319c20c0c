"""What a driver implements."""
