"""What every other package may import: errors, the clock, column names, model settings."""
