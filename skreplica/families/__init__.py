"""One likelihood for each file, behind the `Family` interface. Not public API."""
