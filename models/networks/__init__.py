"""Torch modules that turn a state's inputs into the parameters of a distribution.

Most models are an *encoder*, which reads the inputs, followed by a *head*, which defines the family
of distributions. `catalogue.build_network` builds each kind. The package imports `distributions`
and `common`. Names of attributes are keys of stored weights, and must not change.
"""
