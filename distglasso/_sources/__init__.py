"""Reading inputs: every form of data becomes a Source."""
