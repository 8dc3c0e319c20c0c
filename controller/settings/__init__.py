"""The rig file: one schema for file, command line and form."""
