"""The base estimators that scikit-learn lacks, and the Newton solver. Not public API."""
