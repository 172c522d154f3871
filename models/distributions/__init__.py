"""Joint distributions of the margins, in NumPy and double precision."""
