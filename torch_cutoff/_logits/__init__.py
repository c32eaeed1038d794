"""What many classes need of each row of logits: a few numbers, found in few passes."""
