"""Watch a promise after deployment. docs/proofs.md shows why false alarms stay rare."""
