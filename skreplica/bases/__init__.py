"""The base estimators: fitting one, reading its objective, and our own two. Not public API."""
