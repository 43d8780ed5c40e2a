"""Many problems at once, on local processes or a Dask cluster. Only the workers import torch."""
