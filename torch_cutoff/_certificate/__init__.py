"""What a calibrated model promises, and whether it is still the model that was calibrated."""
