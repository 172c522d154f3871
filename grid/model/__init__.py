"""The equipment of a grid, its switch and tap settings, and the bus-branch model derived from them.

`grid.py` has the tables that every file format is read into, and `names.py` finds their elements by
name. A `Configuration` holds the switch, tap and shunt positions and the ratings that differ from
the file. `compiling.py` derives the solvers' arrays for one configuration, and a `Network` holds
those of the saved one.

Three kinds of index occur. A row is an element's position in a table of the grid. A bus is one of
the grid's named buses or star points. Neither changes when a switch is operated. A node is a set of
buses that closed switches join, and is numbered anew in each configuration.

This package may import `tables` and `common`.
"""
