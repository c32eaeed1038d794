"""Watch a promise after deployment. docs/guarantees.md shows why false alarms stay rare."""
