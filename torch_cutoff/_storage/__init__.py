"""What a layer saves: the format of its buffers, and how they survive casts and loaders."""
