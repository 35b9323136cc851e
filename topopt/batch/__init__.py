"""Many runs, in this process, in several, or on a Dask cluster: what `compare` and `sweep` share."""
