"""What a Prefect run is called, what it reports, and whom it alerts."""
