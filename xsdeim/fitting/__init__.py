"""From labelled data to the contents of a basis or a model."""
