"""The three ways to get a reading, and the guarded path to the hardware."""
