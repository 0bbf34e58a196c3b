"""The exact optimum of a penalised loss, and what leaving rows out does. Not public API."""
