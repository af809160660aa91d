"""From a list of sites to cells, and back."""
