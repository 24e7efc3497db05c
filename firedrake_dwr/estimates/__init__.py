"""The DWR estimators, the errors that they cannot see, and the error budget. Knows nothing of marking."""
