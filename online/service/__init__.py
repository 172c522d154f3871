"""The HTTP service, its metrics and the operator's page.

A live state arrives through `posts`, `folder` or `opc_ua`. `feed` merges it with earlier values,
and `live` assesses and records it. `status` decides which answer is shown as the present one, and
`alarms` decides what to announce. `board` shares both among replicas, which are copies of the
service that use one database. `background` does the work that no request waits for. `dashboard` and
`look_back` supply the page's data, and `service` and `app` assemble the parts. The database code is
in `online/record`.

It may import the rest of `online` and the packages below that, but not `evaluation`, `tasks`,
`flows`, `cli`, Prefect or Ray.
"""
