"""A scorer and its layer as one model, and how it is run on held-out or training batches."""
