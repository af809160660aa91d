"""Between labelled data and the contents of a basis or a model, one verb to a file."""
