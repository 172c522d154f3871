"""Online use: measurements in, Ω out."""
