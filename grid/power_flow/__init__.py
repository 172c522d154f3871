"""The AC power flow, for many states at once."""
