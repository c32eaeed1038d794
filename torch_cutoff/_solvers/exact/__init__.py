"""The exact solver. Start at ``band`` for two classes, and at ``classes`` for many.

The code avoids ``[]`` and ``~`` on tensors, which a CPU build of torch refuses on the fake CUDA
tensors that show it never to leave the device.
"""
