"""Speed and memory, beside other libraries. Run each module with nothing else running."""
