"""What a variable's attributes and coordinates say about its values, times and positions."""
