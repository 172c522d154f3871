"""The simulated world of the soak benchmark."""
