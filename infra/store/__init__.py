"""The store: its objects, the registry of versions, and the data sets."""
