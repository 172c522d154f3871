"""What surrounds the work of every Prefect flow run.

`run` holds what the stages of one run share, and `reporting` shows their progress in Prefect's UI.
`supervision` ends a run that stalls, `recovery` ends one whose machine was lost, and `webhook`
sends the alarm.
"""
