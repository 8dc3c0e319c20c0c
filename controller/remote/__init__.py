"""A rig in a process of its own, so that nothing a window does can cost a sample."""
