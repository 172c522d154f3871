"""The stages of the flows, which join the grid, the models and the infrastructure."""
