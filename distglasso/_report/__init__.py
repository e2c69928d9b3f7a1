"""The HTML report, and the scene of a graph that it shares with `distglasso.plot`.

Nothing here needs an extra, so a report can be written wherever a fit can run.
"""
