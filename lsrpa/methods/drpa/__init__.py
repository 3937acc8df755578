"""Direct RPA, in O(N^4)."""
