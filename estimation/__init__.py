"""State estimation: from meters to the state of the grid, with bad data and outages found."""
