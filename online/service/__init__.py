"""The HTTP service, its metrics and the operator's page."""
