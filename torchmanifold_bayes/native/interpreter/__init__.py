"""From a recording to instructions, and the compiled loop that runs them."""
