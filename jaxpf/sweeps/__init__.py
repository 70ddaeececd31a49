"""Many runs: grids, batches, devices, clusters and the result store."""
