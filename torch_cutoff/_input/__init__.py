"""Read and check what users pass, once."""
