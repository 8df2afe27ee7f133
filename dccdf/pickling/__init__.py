"""Keep pickles valid from one release to the next."""
