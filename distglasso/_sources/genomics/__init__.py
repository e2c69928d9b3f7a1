"""The formats of genomics, which say which axis holds the genes."""
