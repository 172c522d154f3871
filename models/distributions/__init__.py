"""Joint distributions of the margins, computed with NumPy in double precision.

It imports only `common`. `joint.JointDistribution` is the interface.
"""
