"""Tables, tests and symptoms, each a function of a fit's result. Not public API."""
