"""The public functions that drive the layers below: one model, two nested models, or many."""
