"""The wrappers. Import them from `skreplica`; the modules here are not public API."""
