"""Byte links to instruments."""
