"""`gridmargin compare`: every model on one data set."""
