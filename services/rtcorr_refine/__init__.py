"""Progressive re-correction of recorded runs, on local workers or on Dask."""
