"""Jobs: admitting them, taking them in turn, and running them."""
