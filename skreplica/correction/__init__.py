"""The replica-symmetric equations for one data set: arrays in, arrays out. Not public API."""
