"""The lockfeed command."""
