"""The service's database: what it was told, what it answered, and the alarms that it raised.

`database` connects and migrates, `shared_state` keeps what the replicas must agree on, and
`history` writes and reads the answers. Nothing here imports the service.
"""
