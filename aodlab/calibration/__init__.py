"""The efficiency model of the AODs, the files that hold measurements, and the fit between them."""
