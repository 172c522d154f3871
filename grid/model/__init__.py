"""The equipment of a grid, how it is switched and set, and the bus-branch model that follows."""
