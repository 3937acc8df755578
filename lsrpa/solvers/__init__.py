"""Three routes to one energy: the frequency integral, and two dense cross-checks."""
