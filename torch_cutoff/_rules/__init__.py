"""What decides: a band for two classes, and a rule on the top class's confidence for many."""
