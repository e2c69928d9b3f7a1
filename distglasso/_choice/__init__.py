"""Choosing γ, α and the penalty weights, by asking the engine for fits."""
