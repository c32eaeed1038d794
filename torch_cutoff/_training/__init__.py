"""What a training loop holds: the layer, the buffers that it saves, and the loss."""
