"""The rule, the promise and the evidence together, and whether they still fit their model."""
