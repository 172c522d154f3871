"""What a nightly run needs from the machines that it runs on. Nothing here knows about grids.

- `store/` keeps data sets and versions in a folder or on S3.
- `runs/` reports a Prefect run's progress, supervises it, and raises its alarms.
- `embedded`, `prefect_server`, `local_site` and `deployments` start or join Prefect and Ray.
- `cluster` spreads the scenarios over Ray's nodes.
- `placement`, `autoscaling`, `devices` and `ray_train` decide where each sub-model is trained, and
  train it there.
- `deploy/` has the Dockerfile, and the files for Docker Compose and Kubernetes.
"""
