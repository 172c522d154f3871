"""The work of `gridmargin compare`: trains every kind of model on one data set, and scores them.

It may import whatever `evaluation` may.
"""
