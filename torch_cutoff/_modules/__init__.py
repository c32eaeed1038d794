"""The modules, and the state that they keep."""
