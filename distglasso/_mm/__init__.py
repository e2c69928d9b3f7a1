"""The MM loop. Read `algorithm` first: the other modules make it take fewer passes."""
