"""A model as a regression, with the shapes of its kernel and its baseline held."""
