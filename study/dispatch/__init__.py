"""A study's tables, matched to its network and brought to 15-minute operating points."""
