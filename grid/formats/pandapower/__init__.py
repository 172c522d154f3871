"""pandapower nets, as JSON files."""
