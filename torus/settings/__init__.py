"""The one validator of what jobs and Python calls ask for."""
