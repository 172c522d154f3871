"""The `gridmargin` command, with one module for each subcommand.

It may import every other package. Slow imports are made inside the commands' functions, so that
`--help` answers at once. A command's docstring is its help text.
"""
