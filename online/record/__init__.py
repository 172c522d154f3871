"""The service's database: the states that it received, its answers, and its alarms.

`database` connects and migrates, `shared_state` keeps the values that all replicas must agree on,
and `history` writes and reads the answers. The package may import the rest of `online` and the
packages below it, but not `online.service`.
"""
