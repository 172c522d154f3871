"""The Prefect tasks. Each is a thin call into the folders below."""
