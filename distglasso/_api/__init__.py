"""The labelled functions that users call."""
