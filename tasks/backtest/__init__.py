"""Scoring published versions on what really happened. Only `stage` needs Prefect."""
