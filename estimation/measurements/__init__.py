"""What a control room measures, and the tables that it comes in."""
