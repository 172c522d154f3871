"""PSS/E RAW cases, and PSS/E's contingency and monitored-element files."""
