"""Checks and conversions of what users pass in, shared by the models and the wrappers."""
