"""Options, the memory plan, and the loop that meets the tolerance."""
