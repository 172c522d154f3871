"""One module for each version of the database's format."""
