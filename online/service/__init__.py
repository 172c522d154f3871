"""The HTTP service, its metrics and the operator's page.

A live state comes through `app`, `folder` or `opc_ua`. `feed` merges it with the earlier ones, and
`live` assesses and records it. `status` decides which answer stands, `alarms` what to announce, and
`background` does what no request waits for. `dashboard` and `look_back` give the page its data.
The database is in `online/record`.
"""
