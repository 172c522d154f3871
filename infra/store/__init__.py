"""The store, a folder or an S3 prefix that holds everything that a retrain produces.

`objects.Store` reads and writes bytes, `registry.Registry` publishes and loads versions, and
`dataset.Dataset` holds simulated days. docs/formats.md gives the layout. The package imports only
`common`, and must not load Prefect or Ray, because online use depends on it.
"""
