"""Which stored runs are still the model's."""
