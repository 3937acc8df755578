"""Speed and accuracy measurements. Run them from a clone; they are not installed."""
