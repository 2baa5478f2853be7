"""The efficiency model of the AODs, the readers of measured samples, and the fit of the one to the other."""
