"""The store, the registry, the Ray connection and the deployment files."""
