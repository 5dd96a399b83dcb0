"""Transfer multitask learning on arrays."""
